"""A newcomer's ways in, each in a new virtual environment."""

import subprocess
import sys
import sysconfig

import pytest

import dnspe
from tests.support.manual import run_examples
from tests.support.places import copy_project

pytestmark = [pytest.mark.slow, pytest.mark.long]
RUN = "--nodes 3 --rounds 200 --out out"


def assert_ran(folder):
    assert dnspe.load_result(folder / "out").status == "complete"
    assert (folder / "out/report.html").stat().st_size > 1e6


def test_make_run_in_a_fresh_clone(processes, tmp_path):
    clone = copy_project(tmp_path / "clone")
    processes.start("make", "-C", clone, "run", f"ARGS={RUN}", f"PYTHON={sys.executable}").ends(patience=900)
    assert_ran(clone)


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_installed_outside_the_checkout(processes, tmp_path, way):
    clone, pip = copy_project(tmp_path / "clone"), tmp_path / "venv/bin/pip"
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    if way == "wheel":
        subprocess.run([pip, "wheel", "--quiet", "--no-deps", "--wheel-dir", tmp_path, clone], check=True)
        (wanted,) = tmp_path.glob("*.whl")
    else:
        for step in ("init -q", "add .", "-c user.name=test -c user.email=test@example.invalid commit -qm test"):
            subprocess.run(["git", *step.split()], cwd=clone, check=True)
        wanted = f"git+{clone.as_uri()}"
        # The wheel shows that the dependencies resolve, so here ours do.
        libraries = next(tmp_path.glob("venv/lib/*/site-packages"))
        (libraries / "ours.pth").write_text(sysconfig.get_path("purelib"))
    subprocess.run(
        [pip, "install", "--quiet", *["--no-deps", "--ignore-installed"] * (way == "git"), wanted], check=True
    )
    clone.rename(tmp_path / "gone")
    processes.start(tmp_path / "venv/bin/dnspe", "run", *RUN.split(), env={"PATH": "/usr/bin:/bin"}).ends()
    assert_ran(tmp_path)
    if way == "wheel":
        processes.environment["PATH"] = f"{tmp_path}/venv/bin:/usr/bin:/bin"
        run_examples(processes, tmp_path / "gone/README.md")
