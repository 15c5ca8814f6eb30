PYTHON ?= python3
BIN := .venv/bin

.PHONY: run install test test-slow lint bench

run: install
	$(BIN)/dnspe run $(ARGS)

install: .venv/has-dnspe

test: .venv/has-test
	$(BIN)/pytest -n 2 $(ARGS)

test-slow: .venv/has-test
	$(BIN)/pytest -m slow $(ARGS)

lint: .venv/has-test .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/has-bench
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("dnspe needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/has-dnspe: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
