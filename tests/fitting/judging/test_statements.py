"""A noise, a prior or a bound that the curve contradicts is not OK, and one that is true is."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from cases import ALPHA, FOUR, PULSE, SLAB, TIMES, close, quickly, shot
from scipy import signal as filters

import shellflash_jax as sf

CURVE = shot(biot=0.1, noise=0.01)
LOSSY = shot(biot=0.2, noise=0.01)
WRONG_PRIOR = {"priors": {"biot": (0.1, 0.005)}}
WRONG_BOUND = {"bounds": {"diffusivity": (None, 0.97 * ALPHA)}}


def copies(curve, count):
    return sf.Thermogram(curve.times, np.tile(curve.signal, (count, 1)))


def by_every_tool(curve, **options):
    batch = sf.fit_batch(copies(curve, 17), SLAB, PULSE, **options)
    assert batch.fallbacks == {}
    return {
        int(sf.fit(curve, SLAB, PULSE, **options).status),
        int(batch.status[0]),
        int(sf.fit_joint([(curve, SLAB, PULSE)] * 2, **options).status),
        int(sf.budget(sf.fit, curve, SLAB, PULSE, **options).status),
        int(sf.weigh_effects(curve, SLAB, PULSE, **options).status),
    }


@pytest.mark.parametrize(
    ("curve", "options", "status"),
    [
        (CURVE, {"noise": 0.004}, sf.Status.WRONG_NOISE),
        (CURVE, {"noise": 0.008}, sf.Status.OK),
        (CURVE, {"noise": 0.03}, sf.Status.OK),
        (LOSSY, WRONG_PRIOR, sf.Status.WRONG_PRIOR),
        (LOSSY, WRONG_PRIOR | {"loss": "huber"}, sf.Status.WRONG_PRIOR),
        (LOSSY, {"priors": {"biot": (0.1, 1e-4)}}, sf.Status.WRONG_PRIOR),
        (CURVE, {"priors": {"diffusivity": (0.95 * ALPHA, 0.005 * ALPHA)}}, sf.Status.WRONG_PRIOR),
        (LOSSY, {"priors": {"biot": (0.21, 0.005)}}, sf.Status.OK),
        (CURVE, WRONG_BOUND, sf.Status.WRONG_BOUNDS),
        (CURVE, {"bounds": {"biot": (0.11, None)}}, sf.Status.WRONG_BOUNDS),
        (CURVE, {"bounds": {"biot": (None, 0.0995)}}, sf.Status.OK),
    ],
)
def test_every_tool_holds_a_statement_against_the_curve(curve, options, status):
    assert by_every_tool(curve, **options) == {status}


@pytest.mark.parametrize("sigma", [0.004, np.linspace(0.004, 0.02, len(TIMES))], ids=["one", "each"])
def test_the_reduced_chi_square(sigma):
    found = sf.fit(CURVE, SLAB, PULSE, noise=sigma)
    expected = np.sum((found.residuals / sigma) ** 2) / (len(TIMES) - 4)
    assert found.reduced_chi_square == close(expected)
    assert found.columns()["reduced_chi_square"] == close([expected])
    assert f"{expected:.3g}" in str(found)
    for count in (3, 17):
        batch = sf.fit_batch(copies(CURVE, count), SLAB, PULSE, noise=sigma)
        assert bool(batch.fallbacks) == (count == 3)
        assert batch.reduced_chi_square == close([expected] * count, rel=1e-4)
    assert np.isnan(sf.fit(CURVE, SLAB, PULSE).reduced_chi_square)
    assert np.isnan(sf.fit_batch(copies(CURVE, 17), SLAB, PULSE).reduced_chi_square).all()


def test_every_estimator_notices_a_noise_that_is_too_low():
    insulated = shot(noise=0.01)
    for noise, status in ((0.004, sf.Status.WRONG_NOISE), (0.01, sf.Status.OK)):
        assert {int(one.status) for one in sf.compare(insulated, SLAB, PULSE, noise=noise).values()} == {
            status
        }


def test_slow_noise_that_is_stated_as_white_and_spikes_under_a_robust_loss():
    white = np.random.default_rng(0).standard_normal((300, len(TIMES)))
    slow = sf.Thermogram(TIMES, shot(biot=0.1).signal + 0.01 * filters.lfilter([0.19**0.5], [1, -0.9], white))
    assert np.mean(quickly(sf.fit_batch(slow, SLAB, PULSE, noise=0.01)).ok) < 0.02
    assert np.mean(quickly(sf.fit_batch(slow, SLAB, PULSE, noise=sf.Noise(0.01, 0.9))).ok) >= 0.99
    spiked = CURVE.replace(signal=CURVE.signal + 0.5 * (np.arange(len(TIMES)) % 100 == 50))
    assert sf.fit(spiked, SLAB, PULSE, noise=0.01).status == sf.Status.WRONG_NOISE
    assert sf.fit(spiked, SLAB, PULSE, noise=0.01, loss="huber").ok


def test_a_few_samples_may_pass_the_noise_by_chance():
    times = np.linspace(0, 0.1, 12)
    curves = [shot(times=times, biot=0.1, noise=0.01, seed=seed) for seed in range(100)]
    fits = [sf.fit(curve, SLAB, PULSE, noise=0.01) for curve in curves]
    assert sum(one.reduced_chi_square > 2 for one in fits) >= 3
    assert sf.Status.WRONG_NOISE not in [one.status for one in fits]


def test_a_wrong_prior_is_named_and_does_not_pass_for_noise():
    found = sf.fit(LOSSY, SLAB, PULSE, **WRONG_PRIOR)
    assert "the prior on biot" in found.reason
    # The linear posterior, from the fit without the prior.
    free = sf.fit(LOSSY, SLAB, PULSE)
    gain = free.covariance[0, 2] / (free.covariance[2, 2] + 0.005**2)
    assert abs(found.value - free.value - gain * (0.1 - free.model.biot)) < 0.5 * free.uncertainty
    few, many = (sf.fit_batch(copies(LOSSY, count), SLAB, PULSE, **WRONG_PRIOR) for count in (16, 17))
    assert (few.fallbacks, many.fallbacks) == ({"so small a batch": 16}, {})
    assert abs(few.value[0] - many.value[0]) < 0.1 * found.uncertainty
    assert "prior" in many.reason[0]


@pytest.mark.parametrize("width", [1e-4, 1e-3, 1e-2])
def test_a_true_prior_is_seldom_contradicted_and_one_five_deviations_off_nearly_always(width):
    rng = np.random.default_rng(0)
    clean, by_biot = shot(biot=0.1).signal, (shot(biot=0.101).signal - shot(biot=0.099).signal) / 0.002
    apart = np.hypot(width, sf.fit(CURVE, SLAB, PULSE, noise=0.01).uncertainties["biot"])
    for errors, share in ((rng.normal(0, width, 1000), 0), (rng.normal(5 * apart, width, 1000), 0.955)):
        signals = clean + np.outer(errors, by_biot) + rng.normal(0, 0.01, (1000, len(TIMES)))
        batch = sf.fit_batch(
            sf.Thermogram(TIMES, signals), SLAB, PULSE, priors={"biot": (0.1, width)}, noise=0.01
        )
        quickly(batch)
        assert np.mean(batch.status == sf.Status.WRONG_PRIOR) == close(share, abs=0.025 if share else 0.006)


def test_a_prior_on_what_the_curve_cannot_tell_is_never_contradicted():
    assert sf.fit(CURVE, SLAB, PULSE, priors={"thickness": (2.2e-3, 1e-5)}).ok


def test_a_true_prior_is_cleared_once_an_effect_explains_the_curve():
    lagging = shot(biot=0.1, response_time=2e-3, noise=0.003)
    assert not sf.fit(lagging, SLAB, PULSE, **WRONG_PRIOR).ok
    weighed = sf.weigh_effects(lagging, SLAB, PULSE, **WRONG_PRIOR)
    assert weighed.ok and abs(weighed.value - ALPHA) < 2 * weighed.uncertainty


@pytest.mark.parametrize("bounds", [None, {"biot": (0, 1)}])
def test_a_biot_number_that_rests_on_zero_is_ok(bounds):
    found = sf.fit(shot(noise=0.01, drift=0.15), SLAB, PULSE, bounds=bounds)
    assert (found.at_bound, bool(found.ok)) == (("biot",), True)


@pytest.mark.parametrize("more", [{}, {"noise": 0.01}])
def test_a_budget_keeps_its_terms_at_a_bound(more):
    budget = sf.budget(sf.fit, CURVE, SLAB, PULSE, inputs={"thickness": 1e-5}, **WRONG_BOUND | more)
    terms = {term.name: term.contribution for term in budget.terms}
    assert (budget.status, budget.value) == (sf.Status.WRONG_BOUNDS, close(0.97 * ALPHA))
    assert terms["thickness"] == close(0.01 * ALPHA, rel=0.01)
    assert terms["signal noise"] == close(sf.fit(CURVE, SLAB, PULSE).uncertainty, rel=0.1)


@pytest.mark.slow
def test_a_joint_budget_keeps_them_too():
    budget = sf.budget(sf.fit_joint, [(CURVE, SLAB, PULSE)] * 2, inputs={"thickness": 1e-5}, **WRONG_BOUND)
    assert budget.terms[0][::3] == ("thickness", close(0.01 * ALPHA, rel=0.01))


def test_bounds_and_rivals_show_in_columns_and_json():
    held = sf.fit(CURVE, SLAB, PULSE, **WRONG_BOUND)
    assert "the bounds on diffusivity" in held.reason
    sf.write_json(held, "fit.json")
    columns = json.loads(Path("fit.json").read_text())["columns"]
    assert (columns["at_bound"], columns["rival"]) == (["diffusivity"], [None])
    bounded = quickly(sf.fit_batch(copies(CURVE, 17), SLAB, PULSE, **WRONG_BOUND))
    assert set(bounded.columns()["at_bound"]) == {"diffusivity"}

    lagging = shot(biot=0.1, response_time=2e-3, noise=0.02)
    free = (*FOUR, "response_time")
    found = sf.fit(lagging, SLAB, PULSE, free=free)
    assert found.status == sf.Status.TWO_OPTIMA
    assert found.columns()["rival"] == close([found.rival["diffusivity"]])
    batch = sf.fit_batch(copies(lagging, 48), SLAB, PULSE, free=free)
    assert batch.fallbacks == {}
    in_batch = batch.columns()["rival"]
    # On so flat a floor, any place of the other valley is a rival.
    assert in_batch == close([found.rival["diffusivity"]] * 48, abs=float(found.uncertainty))


@pytest.mark.slow
def test_the_same_under_jit():
    @jax.jit
    def judged(signal, sigma, biot):
        options = {
            "noise": sigma,
            "priors": {"biot": (biot, 0.005)},
            "bounds": {"diffusivity": (None, ALPHA * 1.2)},
        }
        return sf.fit(sf.Thermogram(TIMES, signal), SLAB, PULSE, **options)

    fast = shot(diffusivity=1.3 * ALPHA, biot=0.1, noise=0.01)
    calls = (CURVE, 0.01, 0.1), (CURVE, 0.004, 0.1), (LOSSY, 0.01, 0.1), (fast, 0.01, 0.115)
    statuses = [sf.Status(int(judged(curve.signal, *stated).status)).name for curve, *stated in calls]
    assert statuses == ["OK", "WRONG_NOISE", "WRONG_PRIOR", "WRONG_BOUNDS"]


def test_a_result_on_its_bound_is_no_measurement_however_near_the_optimum():
    free = sf.fit(CURVE, SLAB, PULSE)
    bounds = {"diffusivity": (None, float(free.value - free.uncertainty))}
    assert by_every_tool(CURVE, bounds=bounds) == {sf.Status.WRONG_BOUNDS}
