"""One file of the user's, through every command."""

import shutil

import nbclient
import nbformat
import numpy as np
import pytest
import yaml

import dnspe
from tests.support.places import EXAMPLES, REFERENCE, ROOT
from tests.support.results import assert_agree, example, simulated

pytestmark = pytest.mark.slow
FLAGS = "--algorithm atc,mine.py:SignError,mine.py:Median --nodes 4 --rounds 300"
FAILING = """
class Failing(Lms):
    calls = 0

    def adapt(self, w, U, d):
        self.calls += 1
        return w * (1 / (100 - self.calls))
"""


@pytest.fixture
def mine(tmp_path):
    return shutil.copy(EXAMPLES / "algorithms.py", tmp_path / "mine.py")


def expected(**keys):
    return simulated(algorithms=["atc", example("SignError"), example("Median")], **keys)


def test_processes_and_workers_give_the_same(processes, mine):
    assert_agree(processes.result(f"run {FLAGS}"), expected(nodes=4, rounds=300))
    on_workers = processes.result(f"simulate {FLAGS} --scene gaussian --runs 70 --workers 2")
    assert_agree(on_workers, expected(nodes=4, rounds=300, scene="gaussian", runs=70))
    fitted = processes.result("fit --algorithm mine.py:Lms", REFERENCE / "real.npz").estimates["Lms"]["global"]
    np.testing.assert_allclose(fitted, np.load(REFERENCE / "real-expected.npz")["atc_global"], atol=1e-10)


def test_a_study_varies_its_parameter(processes, mine, tmp_path):
    line = "simulate --algorithm atc,mine.py:Momentum --scene gaussian --runs 2 --vary memory=0,0.9 --out out"
    processes.dnspe(line, "--figures", "none").ends()
    without, with_ = (dnspe.load_result(tmp_path / f"out/memory={value}") for value in (0, 0.9))
    assert without.final("Momentum") == pytest.approx(without.final("atc"))
    assert with_.final("Momentum") != pytest.approx(with_.final("atc"))


def test_a_node_runs_only_what_its_operator_named(processes, mine, tmp_path):
    coordinator = processes.coordinator("--algorithm mine.py:Huber --nodes 2 --rounds 50 --out out")
    assert "--algorithm mine.py:Huber" in coordinator.output
    assert "lacks the algorithm Huber" in processes.node(coordinator.token, "--name", "node1").ends(2)
    coordinator.says("Refused node1 on .* add --algorithm FILE:Huber")
    (tmp_path / "edited.py").write_text(mine.read_text() + "# Edited.\n")
    (tmp_path / "windows.py").write_bytes(b"\xef\xbb\xbf" + mine.read_bytes().replace(b"\n", b"\r\n"))
    for name, file in (("node1", "windows.py"), ("node2", "edited.py")):
        processes.node(coordinator.token, "--name", name, "--algorithm", f"{file}:Huber")
    coordinator.ends()
    (fault,) = dnspe.load_result(tmp_path / "out").faults
    assert fault["what"].startswith("node2 runs another version of mine.py:Huber")


def test_an_exception_at_a_node_is_told_at_both_ends(processes, mine):
    mine.write_text(mine.read_text() + FAILING)
    place = f"mine.py, line {len(mine.read_text().splitlines())}, in Failing.adapt: ZeroDivisionError"
    coordinator = processes.coordinator("--algorithm mine.py:Failing --nodes 1")
    assert place in processes.node(coordinator.token, "--algorithm", "mine.py:Failing").ends(2)
    assert f"At node1: {place}" in coordinator.ends(1)
    assert place in processes.result("run --algorithm mine.py:Failing --nodes 3", status=1).failure


def test_a_swarm_gets_the_file_as_a_config(processes, mine, tmp_path):
    processes.dnspe(f"compose {FLAGS} --swarm --out stack/stack.yml --context", ROOT).ends()
    stack = yaml.safe_load((tmp_path / "stack/stack.yml").read_text())
    assert (tmp_path / "stack" / stack["configs"]["algorithm1"]["file"]).resolve() == mine
    node = stack["services"]["node4"]
    assert node["command"][-1] == f"{node['configs'][0]['target']}:Median"


def test_the_notebook(processes, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", processes.environment["PATH"])
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(EXAMPLES / "own-algorithm.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell("figure = dnspe.plot(result)"))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    outputs = [cell.outputs for cell in notebook.cells if cell.cell_type == "code"]
    pictures = [sum("image/png" in output.get("data", {}) for output in cell) for cell in outputs]
    assert pictures == [0, 0, 1, 1, 0, 0, 1]
    checked, compared = ("".join(output.text for output in outputs[cell]) for cell in (1, 5))
    assert "It cooperates" in checked
    assert float(compared.split()[-1]) < 1e-9
