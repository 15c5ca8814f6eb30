import numpy as np
import pytest

import dnspe
from tests.support.results import first_round_below, simulated, steady


@pytest.mark.slow
def test_it_matches_least_squares_in_a_hundredth_of_atcs_rounds():
    result = simulated(algorithms="rls,least-squares", rounds=600, runs=50)
    gap = result.curves["rls"]["global"] - result.curves["least-squares"]["global"]
    assert np.abs(gap[29:]).max() <= 0.5
    atc = simulated(algorithms="atc", rounds=11_000, runs=50)
    assert 100 * first_round_below(result, "rls", -40) <= first_round_below(atc, "atc", -40)


@pytest.mark.parametrize("topology", ["line", "star", "ring"])
def test_after_the_data_all_nodes_hold_the_pooled_solution(topology):
    random = np.random.default_rng(2)
    U, d = (random.normal(size=shape) + 1j * random.normal(size=shape) for shape in [(9, 5, 2, 3), (9, 5, 2)])
    pooled = np.zeros((5, 18, 7), complex)
    for node in range(5):
        pooled[node][:, [0, 1, 2 + node]] = U[:, node].reshape(18, 3)
    best = np.linalg.lstsq(pooled.reshape(90, 7), d.swapaxes(0, 1).ravel())[0]
    result = simulated(dnspe.Arrays(U, d, 2), algorithms="rls,least-squares", topology=topology)
    assert result.rounds == 9
    for estimates in result.estimates.values():
        np.testing.assert_allclose(estimates["global"], np.tile(best[:2], (5, 1)), atol=1e-10)
        np.testing.assert_allclose(estimates["local"][:, 0], best[2:], atol=1e-10)


def test_what_is_not_determined_yet_stays_zero():
    node = dnspe.Learner("rls", n_global=2, n_local=1)
    for U, d in [([0, 0, 0], 0), ([1, 0, 1], 5), ([2, 0, 2], 10)]:
        node.update(U, d)
        assert node.global_estimate.tolist() == [0, 0]
    node.update([2, 0, 1], 7)
    np.testing.assert_allclose([*node.global_estimate, *node.local_estimate], [2, 0, 3], atol=1e-9)


def test_loss_does_it_little_harm():
    result = simulated(algorithms="rls,least-squares", rounds=300, runs=20, loss=0.3)
    assert steady(result, "rls") - steady(result, "least-squares") < 1


def test_with_forgetting_it_follows_a_user_that_switches_on():
    keys = {"algorithms": "rls", "rounds": 600, "spectrum": {"changes": [{"round": 300, "user": 2, "on": True}]}}
    assert simulated(forgetting=0.97, **keys).final("rls") < -33
    assert simulated(**keys).final("rls") > -5


@pytest.mark.slow
def test_a_million_rounds_with_forgetting_do_not_drift():
    result = simulated(algorithms="rls", nodes=4, rounds=1_000_000, forgetting=0.99)
    rounds, power = result.curve_rounds, 10 ** (result.curves["rls"]["global"] / 10)
    early = 10 * np.log10(power[(rounds > 2_000) & (rounds < 50_000)].mean())
    assert early < -35
    assert steady(result, "rls") == pytest.approx(early, abs=0.5)
    assert len(rounds) == 28_000
