"""g(x), which the solvers use, against closed forms, quadrature and the simulated rewards."""

import numpy as np
import pytest
from scipy import integrate, stats

import eh_envs
from support.rollouts import assert_chance, assert_conditional_laws, assert_mean, rollout

TASK = "EH/RandomAccess-v0"
SHARES = np.array([1e-4, 0.01, 0.1, 0.5, 0.9, 1.0])
# Each law's value that is exceeded with probability x, up to scale.
LAWS = [
    ({}, stats.expon.isf),
    ({"utility_law": "uniform"}, stats.uniform.isf),
    ({"utility_law": "gamma", "utility_shape": 0.4}, stats.gamma(0.4).isf),
    ({"utility_law": "gamma", "utility_shape": 5.0}, stats.gamma(5).isf),
    ({"utility_law": "weibull", "utility_shape": 2.0}, stats.weibull_min(2).isf),
    ({"utility_law": "lognormal", "utility_shape": 0.8}, stats.lognorm(0.8).isf),
    ({"utility_law": "rate", "utility_shape": 10.0}, lambda x: np.log2(1 - 10 * np.log(x))),
]
FLAWS = [
    {},
    {"estimate_correlation": 0.6},
    {"outage_prob": 0.3},
    {"estimate_correlation": 0.9, "outage_prob": [0.8, 0.3, 0.1]},
]


def lone_sender(**parameters):
    """One node that can always send, and does."""
    return rollout(TASK, 1, worlds=2000, slots=40, nodes=1, harvest_prob=1.0, initial_battery=1, **parameters)


def gain(**parameters):
    return eh_envs.make_model(TASK, **parameters).worth.gain(SHARES)


def test_the_exponential_gain_has_its_closed_form():
    worth = eh_envs.make_model(TASK).worth
    assert worth.gain(SHARES) == pytest.approx(SHARES * (1 - np.log(SHARES)), rel=1e-12)
    assert worth.threshold(SHARES) == pytest.approx(-np.log(SHARES), abs=1e-12)
    assert (worth.gain(np.array(0.0)), worth.threshold(np.array(0.0))) == (pytest.approx(0, abs=1e-15), np.inf)


@pytest.mark.parametrize(("law", "exceeded"), LAWS)
def test_the_gain_integrates_the_named_law(law, exceeded):
    integrals = np.array([integrate.tanhsinh(exceeded, 0, share).integral for share in SHARES])
    assert gain(**law) == pytest.approx(integrals / integrals[-1], abs=2e-6)


def test_a_noisy_estimate_of_a_lognormal_utility_has_its_closed_form():
    noisy = gain(utility_law="lognormal", utility_shape=0.8, estimate_correlation=0.6)
    assert noisy == pytest.approx(stats.norm.cdf(0.8 * 0.6 + stats.norm.ppf(SHARES)), abs=2e-6)


def test_outage_scales_the_gain():
    assert gain(outage_prob=0.3) == pytest.approx(0.7 * gain(), rel=1e-12)
    # A packet of rank u is worth 2u, and arrives with probability u.
    assert gain(utility_law="uniform", outage_prob=[1.0, 0.0]) == pytest.approx(
        2 / 3 * (1 - (1 - SHARES) ** 3), abs=2e-6
    )


@pytest.mark.parametrize("flaw", FLAWS, ids=str)
@pytest.mark.parametrize("law", [law for law, _ in LAWS], ids=str)
def test_the_gain_is_what_the_best_packets_earn(law, flaw):
    run = lone_sender(**law, **flaw)
    worth, shown = run.model.worth, run.seen["utility"][:-1, :, 0]
    for share in map(np.array, (0.05, 0.4, 1.0)):
        best = shown >= np.float32(worth.threshold(share))
        assert_chance(best, share)
        assert_mean(run.rewards * best, worth.gain(share))
    assert shown.max() <= run.model.observation_space().high[1]


def test_a_noisy_estimate_has_the_named_correlation_with_the_truth():
    run = lone_sender(estimate_correlation=0.6)
    true = stats.norm.isf(np.exp(-run.rewards))
    estimated = stats.norm.ppf(run.states[:-1, :, 1].clip(1e-7, 1 - 1e-7))
    assert_mean(true, 0)
    assert_mean(true**2, 1)
    assert_mean(true * estimated, 0.6)


def test_outage_falls_with_the_estimate_and_still_costs_energy():
    run = lone_sender(outage_prob=[0.8, 0.3, 0.1])
    assert_conditional_laws(run.states[:-1, :, 1] > 0.5, run.rewards == 0, [[0.45, 0.55], [0.8, 0.2]])
    assert (run.info["battery"] == 1).all()
    assert not run.info["collision"].any()
