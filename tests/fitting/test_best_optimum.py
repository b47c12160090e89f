"""A fit finds the best optimum, or its status says that it has not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import ALPHA, FOUR, PULSE, SLAB, TIMES, close, quickly, shot
from scipy import optimize
from scipy import signal as filters

import shellflash_jax as sf

BRIEF = sf.ExponentialPulse(2e-4)
HALF_RISE = 0.1388 * 4e-6 / 1e-5
SLOW_TIMES = np.linspace(-1, 12, 1001) * HALF_RISE


def coated(thickness):
    metal = sf.Layer(2e-3, volumetric_heat_capacity=3.6e6, diffusivity=1.5e-5)
    return sf.LayeredWall([sf.Layer(thickness, volumetric_heat_capacity=2e6), metal], face="front")


@pytest.mark.parametrize("thickness", [6e-5, 1e-4, 3e-4, 5e-4])
@pytest.mark.parametrize("diffusivity", [2e-7, 1e-6, 8e-6])
def test_a_coating_seen_from_the_front(thickness, diffusivity):
    """Even the thinnest is OK, though it makes under 2 % of the wall's lag."""
    times = np.linspace(-0.1, 1, 1001) * 3 * (thickness**2 / diffusivity + 0.05)
    curve = shot(coated(thickness), BRIEF, diffusivity, times=times, biot=0.01, noise=0.005)
    found = sf.fit(curve, coated(thickness), BRIEF)
    assert found.ok
    assert abs(found.value - diffusivity) < 4 * found.uncertainty


@pytest.mark.parametrize("biot", [0.1, 0.5, 1.2, 3])
@pytest.mark.parametrize("record", [0.15, 1, 4])
def test_a_cooling_slab_seen_from_the_front(biot, record):
    front = sf.Slab(2e-3, face="front")
    curve = shot(front, BRIEF, 1e-5, times=np.linspace(0, record, 1001), biot=biot, noise=0.002)
    found = sf.fit(curve, front, BRIEF)
    assert found.ok
    assert abs(found.value - 1e-5) < 4 * found.uncertainty


@pytest.mark.parametrize("delay", [{"shift": 4e-3}, {"shift": -3.1e-3}, {"response_time": 8e-3}])
def test_a_free_delay_at_the_front(delay):
    front = sf.Slab(2e-3, face="front")
    curve = shot(front, BRIEF, 1e-5, times=SLOW_TIMES, biot=0.1, noise=0.002, **delay)
    found = sf.fit(curve, front, BRIEF, free=(*FOUR, *delay))
    assert found.ok
    assert abs(found.value - 1e-5) < 4 * found.uncertainty


def test_a_second_flash_is_a_misfit_to_every_tool():
    twice = shot(biot=0.1, noise=0.005).signal + 0.4 * shot(biot=0.1, shift=0.05).signal
    curve = sf.Thermogram(TIMES, twice)
    assert sf.fit(curve, SLAB, PULSE).status == sf.Status.MISFIT
    assert sf.weigh_effects(curve, SLAB, PULSE).status == sf.Status.MISFIT
    assert sf.fit_joint([(curve, SLAB, PULSE)] * 2).status == sf.Status.MISFIT
    batch = quickly(sf.fit_batch(sf.Thermogram(TIMES, np.tile(twice, (20, 1))), SLAB, PULSE))
    assert set(batch.status) == {sf.Status.MISFIT}
    assert "second_flash" in sf.analyze(sf.Shot(curve=curve), geometry=SLAB, pulse=PULSE).shots[0].faults


def test_a_misfit_that_an_effect_explains_is_none_to_the_weighing():
    curve = shot(biot=0.1, noise=0.002, coupling=1.0)
    assert sf.fit(curve, SLAB, PULSE).status == sf.Status.MISFIT
    assert sf.weigh_effects(curve, SLAB, PULSE, effects=["coupling"]).ok


def test_slow_noise_that_was_stated_is_no_misfit():
    noise = sf.Noise(0.05, 0.995)
    wandering = [shot(biot=0.1).signal + noise.sample(jax.random.key(seed), len(TIMES)) for seed in range(30)]
    statuses = [sf.fit(sf.Thermogram(TIMES, one), SLAB, PULSE, noise=noise).status for one in wandering]
    assert sf.Status.MISFIT not in statuses


def lagging(lag, noise, seed):
    return shot(SLAB, BRIEF, 1e-5, times=SLOW_TIMES, biot=0.1, response_time=lag, noise=noise, seed=seed)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_rival_optimum_is_named_and_the_other_results_are_covered():
    lags = np.linspace(0.2, 0.6, 300) * HALF_RISE
    free = (*FOUR, "response_time")
    fits = [sf.fit(lagging(lag, 0.02, seed), SLAB, BRIEF, free=free) for seed, lag in enumerate(lags)]
    errors = np.array([abs(one.value - 1e-5) / one.uncertainty for one in fits if one.ok])
    assert len(errors) > 100
    assert np.mean(errors < 1.96) > 0.93
    doubted = [one for one in fits if not one.ok]
    assert {int(one.status) for one in doubted} == {sf.Status.TWO_OPTIMA}
    assert all(abs(one.rival["diffusivity"] - one.value) > 1.5 * one.uncertainty for one in doubted)
    assert "rival" in str(doubted[0])
    clear = [sf.fit(lagging(lag, 0.002, 0), SLAB, BRIEF, free=free) for lag in lags[::30]]
    assert all(one.ok and one.rival is None for one in clear)


@pytest.mark.parametrize("lag", [8e-3, 12e-3, 16e-3, 20e-3, 60e-3])
def test_a_lag_that_is_named_alone(lag):
    found = sf.weigh_effects(lagging(lag, 0.003, 0), SLAB, BRIEF, effects=["response_time"])
    assert abs(found.value - 1e-5) < min(3 * found.uncertainty, 0.03e-5)


def test_a_quick_high_pass_that_is_named_alone():
    curve = shot(SLAB, BRIEF, 1e-5, times=SLOW_TIMES, biot=0.1, highpass_time=0.3, noise=0.002)
    found = sf.weigh_effects(curve, SLAB, BRIEF, effects=["highpass_time"])
    assert abs(found.value - 1e-5) < 3 * found.uncertainty


@pytest.mark.parametrize("sign", [1, -1])
def test_bounds_against_scipy(sign):
    curve = shot(biot=0.1, noise=0.01, amplitude=sign)
    ends = sorted([0.5 * sign, 0.99 * sign])

    def residuals(point):
        return (
            shot(SLAB, PULSE, point[0] * 1e-6, amplitude=point[1], biot=point[2], offset=point[3]).signal
            - curve.signal
        )

    limits = [0, ends[0], 0, -np.inf], [np.inf, ends[1], 0.09, np.inf]
    expected = optimize.least_squares(
        residuals, [90, 0.9 * sign, 0.05, 0], "3-point", limits, xtol=1e-13, ftol=1e-13
    ).x
    found = sf.fit(curve, SLAB, PULSE, bounds={"biot": (None, 0.09), "amplitude": ends})
    assert list(found.parameters.values()) == close(expected * [1e-6, 1, 1, 1], rel=1e-4)
    assert "biot" in found.at_bound
    assert sf.weigh_effects(
        curve, SLAB, PULSE, effects="none", bounds={"biot": (None, 0.09)}
    ).fit.model.biot == close(0.09)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bounds": {"shift": (0, 1)}}, "not free"),
        ({"bounds": {"coupling": (0, 1)}}, "not free"),
        ({"bounds": {"biot": (0.2, 0.1)}}, "below the upper"),
        ({"bounds": {"biot": (-2, -1)}}, "no physical value"),
        ({"bounds": {"biot": 0.2}}, "either may be None"),
        ({"weights": "noise"}, "needs the noise"),
        ({"weights": "nose", "noise": 0.01}, "weights must be"),
    ],
)
def test_wrong_bounds_and_weights(options, cause):
    with pytest.raises(sf.FlashError, match=cause):
        sf.fit(shot(), SLAB, PULSE, **options)


@pytest.mark.parametrize(("correlation", "as_matrix"), [(0.0, False), (0.8, False), (0.8, True)])
def test_weights_by_noise_are_generalised_least_squares(correlation, as_matrix):
    sigma = np.linspace(0.003, 0.05, len(TIMES))
    covariance = np.outer(sigma, sigma) * correlation ** abs(np.subtract.outer(*[np.arange(len(TIMES))] * 2))
    noise = sf.Noise(covariance=covariance) if as_matrix else sf.Noise(sigma, correlation)
    white = np.random.default_rng(0).standard_normal(len(TIMES))
    drawn = sigma * filters.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], white)
    signal = shot(biot=0.1).signal + drawn
    used = np.arange(len(TIMES)) % 9 > 0
    whitening = np.linalg.inv(np.linalg.cholesky(covariance[used][:, used]))

    def residuals(point):
        curve = shot(SLAB, PULSE, point[0] * 1e-6, amplitude=point[1], biot=point[2], offset=point[3])
        return whitening @ (curve.signal - signal)[used]

    expected = optimize.least_squares(residuals, [90, 1, 0.1, 0], "3-point", xtol=1e-13, ftol=1e-13)
    found = sf.fit(sf.Thermogram(TIMES, signal, used), SLAB, PULSE, noise=noise, weights="noise")
    assert found.value == close(expected.x[0] * 1e-6, rel=1e-5)
    assert found.uncertainty == close(
        1e-6 * np.linalg.inv(expected.jac.T @ expected.jac)[0, 0] ** 0.5, rel=1e-3
    )

    clean = shot(biot=0.1)
    bound = sf.cramer_rao_bound(sf.FlashModel(SLAB, PULSE, ALPHA, biot=0.1), TIMES, noise)
    assert sf.fit(clean, SLAB, PULSE, noise=noise, weights="noise").uncertainty == close(bound, rel=1e-4)
    assert sf.fit(clean, SLAB, PULSE, noise=noise).uncertainty > 1.2 * bound


@pytest.mark.slow
def test_bounds_weights_and_rivals_under_jit():
    options = {
        "free": (*FOUR, "response_time"),
        "bounds": {"biot": (0.05, 0.2)},
        "weights": "noise",
        "noise": sf.Noise(0.02, 0.3),
    }
    curve = lagging(0.015, 0.02, 1)
    on_host = sf.fit(curve, SLAB, BRIEF, **options)
    traced = jax.jit(lambda signal: sf.fit(sf.Thermogram(SLOW_TIMES, signal), SLAB, BRIEF, **options))(
        jnp.asarray(curve.signal)
    )
    assert traced.status == on_host.status == sf.Status.TWO_OPTIMA
    assert (traced.value, traced.rival["diffusivity"]) == close(
        (on_host.value, on_host.rival["diffusivity"]), rel=1e-3
    )
