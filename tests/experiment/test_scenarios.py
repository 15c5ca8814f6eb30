import numpy as np
import pytest

import dnspe
from tests.support.results import experiment_of

CLEAN = '# Größe\nnodes = 4\nalgorithms = ["rls"]\n\n[spectrum]\nbases = 20\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_file_from_windows_is_the_same_scenario(tmp_path, encoding):
    (tmp_path / "s.toml").write_bytes(CLEAN.replace("\n", "\r\n").encode(encoding))
    expected = dnspe.Scenario(nodes=4, algorithms="rls", seed=3, spectrum={"bases": 20})
    assert dnspe.load_scenario(tmp_path / "s.toml", seed=3) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed = 1\nstepsize = 0.1", r"s.toml, line 2: unknown key 'stepsize'. Did you mean 'step_size'\?"),
        ("[spectrum]\nchanels = 3", r"line 2: unknown key 'spectrum.chanels'. Did you mean 'channels'\?"),
        ("bases = 3", r"Did you mean 'spectrum.bases'\?"),
        ('topology = "rign"', r"line 1: topology cannot be 'rign'. Did you mean 'ring'\?"),
        ('algorithms = ["atcc"]', r"no algorithm 'atcc'. Did you mean 'atc'\?"),
        ("nodes = 0", "nodes cannot be 0"),
        ("nodes = 1000000000", "nodes cannot be 1000000000"),
        ("step_size = nan", "step_size cannot be nan"),
        ("step_size = 0,003", "not valid TOML.*line 1"),
        ("step_size = [0.1, 0.2]", "step_size has 2 values; give one, or 10"),
        ("nodes = 4\nedges = [[1, 2], [3, 4]]", "disconnected: no path joins node1 and node3"),
        ("nodes = 2\nedges = [[1, 3]]", "names node 3"),
        ("nodes = 2\nweights = [[0.9, 0.5], [0.1, 0.5]]", "matrix is invalid: row 1 sums to 1.4.*transpose"),
        ("nodes = 2\nweights = [[1.5, -0.5], [0.5, 0.5]]", "matrix is invalid: row 1 has the weight -0.5"),
        ('nodes = 50000\ntopology = "complete"', "over 2,000,000 edges"),
        ('groups = [{name = "far", nodes = [1, 6]}]', "group 'far' are not connected"),
        ('algorithms = "rls"\ngroups = [{name = "a", nodes = [1]}]', "rls cannot estimate parameters shared by a"),
    ],
)
def test_a_mistake_is_named_with_its_cure(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(dnspe.InputError, match=message):
        experiment_of(dnspe.load_scenario(tmp_path / "s.toml"))


def test_numpys_numbers_are_numbers():
    given = dnspe.Scenario(
        nodes=np.int64(3),
        seed=np.uint8(1),
        step_size=np.array([0.5, 0.25, 0.125], np.float32),
        edges=np.array([[1, 2], [2, 3]]),
        spectrum={"changes": [{"round": np.int32(5), "user": 1, "on": np.False_}]},
    )
    changes = [{"round": 5, "user": 1, "on": False}]
    keys = {"step_size": [0.5, 0.25, 0.125], "edges": [[1, 2], [2, 3]], "spectrum": {"changes": changes}}
    assert given == dnspe.Scenario(nodes=3, seed=1, **keys)
    assert given.changed({"spectrum.bases": np.int16(20)}).spectrum.bases == 20


def test_a_count_may_be_written_with_an_exponent(processes):
    assert "At round 10,000" in processes.dnspe("check --rounds 1e4 --nodes 2.0").ends()
    for value in (1.5, True, 1e300):
        with pytest.raises(dnspe.InputError, match="rounds cannot be"):
            dnspe.Scenario(rounds=value)
