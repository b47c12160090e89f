"""A wrong model is not OK, and a right one is. The populations come from an independent oracle."""

import jax
import numpy as np
import pytest
import wrong_models
from cases import ALPHA, FOUR, MEASURED, PULSE, SLAB, TIMES, close, needs_measured, quickly, shot
from instrument_shots import exact
from scipy import signal as filters
from wrong_models import NOISES, PLACES, right_curves, slab_at, wrong_curves

import shellflash_jax as sf
from shellflash_jax.fitting.judging.goodness import Shapes, _noise_left, _regressions, missing_shapes
from shellflash_jax.fitting.judging.stretches import Cuts, mean_slope_and_bend
from shellflash_jax.fitting.search import levenberg_marquardt

LAGGING = shot(biot=0.1, response_time=2e-3, noise=0.01)
SLOW = pytest.mark.slow


def copies(curve, count=17):
    return sf.Thermogram(curve.times, np.tile(curve.signal, (count, 1)))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"noise": 0.01},
        {"free": ("offset", "amplitude", "biot", "diffusivity")},
        {"loss": "cauchy"},
        {"mask": np.arange(len(TIMES)) % 7 > 0},
        {"weights": np.linspace(1, 2, len(TIMES))},
        {"regressors": np.column_stack([np.sin(900 * TIMES), np.cos(900 * TIMES)])},
    ],
    ids=lambda options: next(iter(options), "plain"),
)
def test_a_lag_that_is_left_out_is_a_misfit_to_every_fit(options):
    found = sf.fit(LAGGING, SLAB, PULSE, **options)
    assert found.value < 0.8 * ALPHA
    assert found.status == sf.Status.MISFIT
    assert "response_time" in found.reason and "weigh_effects" in found.reason
    assert sf.fit_joint([(LAGGING, SLAB, PULSE)] * 2, **options).status == sf.Status.MISFIT
    batch = sf.fit_batch(copies(LAGGING), SLAB, PULSE, **options)
    assert (batch.fallbacks, set(batch.status)) == ({}, {sf.Status.MISFIT})
    assert sf.fit(LAGGING, SLAB, PULSE, response_time=2e-3, **options).ok


def test_other_tools_inherit_the_misfit_and_its_advice_cures_it():
    assert sf.budget(sf.fit, LAGGING, SLAB, PULSE).status == sf.Status.MISFIT
    assert not any(estimate.ok for estimate in sf.compare(LAGGING, SLAB, PULSE).values())
    quiet = shot(biot=0.1, response_time=2e-3, noise=0.001)
    assert sf.weigh_effects(quiet, SLAB, PULSE, effects=["drift"]).status == sf.Status.MISFIT
    for cured in (
        sf.fit(quiet, SLAB, PULSE, free=(*FOUR, "response_time")),
        sf.weigh_effects(quiet, SLAB, PULSE),
    ):
        assert cured.ok and abs(cured.value - ALPHA) < 3 * cured.uncertainty


def test_a_clear_shape_that_moves_the_result_little_is_no_misfit():
    found = sf.fit(shot(biot=0.1, shift=3e-5, noise=1e-5), SLAB, PULSE)
    assert found.residual_rms > 1e-4
    assert found.ok and found.value == close(ALPHA, rel=0.01)


def test_the_missing_shapes_are_those_of_a_delay_and_a_bent_detector():
    times = np.linspace(0, 0.6, 2000)
    rise = exact(times, 1e-5, 0.1)
    cuts = Cuts.of(times[None], None)
    slope, _, square = missing_shapes(times[None], rise[None], cuts, np.ones(len(times)))[0]
    for shape, fault in ((-slope, {"shift": 1e-5}), (square, {"curvature": 1e-3})):
        change = cuts.sums((exact(times, 1e-5, 0.1, **fault) - rise)[None])[0]
        assert np.corrcoef(shape, change)[0, 1] > 0.9999


def test_the_noise_that_is_left_is_that_of_a_long_mean():
    """Shocks of variance 1 that linger by ρ = 0.5 disturb a long mean as white noise of 1/(1 − ρ)² does."""
    slow = filters.lfilter([1], [1, -0.5], np.random.default_rng(0).standard_normal((1, 100_000)))
    assert _noise_left(slow, np.array([slow.size])) == close([4], rel=0.05)


def test_the_gain_is_that_of_the_pseudo_inverse():
    rng = np.random.default_rng(0)
    columns, missing = rng.normal(size=(2, 5, 3, 32)) * np.array([1e3, 1, 1e-2])[None, None, :, None]
    gain = _regressions(rng.normal(size=(5, 32)), Shapes(columns, missing)).gain
    assert gain == close(np.linalg.norm(np.linalg.pinv(columns)[:, :, 0], axis=1), rel=1e-9)


def test_curves_with_their_own_times_and_masks():
    times = np.outer(np.linspace(0.9, 1.1, 20), TIMES)
    lags = 2e-3 * (np.arange(20) % 2)
    signals = [
        shot(times=own, biot=0.1, response_time=lag, noise=0.005).signal
        for own, lag in zip(times, lags, strict=True)
    ]
    mask = np.random.default_rng(0).random(times.shape) > 0.2
    for curves in (sf.Thermogram(times, np.array(signals)), sf.Thermogram(times, np.array(signals), mask)):
        batch = sf.fit_batch(curves, SLAB, PULSE)
        assert (batch.fallbacks, batch.status.tolist()) == ({}, [sf.Status.OK, sf.Status.MISFIT] * 10)


@pytest.mark.parametrize("has_holes", [False, True])
def test_the_mean_slope_and_bend_of_a_sine(has_holes):
    times = np.linspace(0, 3, 3200)[None]
    used = np.arange(3200)[None] % 4 > 0 if has_holes else None
    slope, bend = mean_slope_and_bend(times, np.sin(times), Cuts.of(times, used))
    edges = 3 * np.linspace(0, 1, 33) ** 1.6
    assert slope[0] == close(np.diff(np.sin(edges)) / np.diff(edges), abs=2e-3)
    assert bend[0] == close(np.diff(np.cos(edges)) / np.diff(edges), abs=0.02)


@pytest.mark.parametrize(
    "place", [place if place == "rear" else pytest.param(place, marks=SLOW) for place in PLACES]
)
@pytest.mark.usefixtures("optimised")
def test_few_wrong_models_are_ok_in_a_batch_of_any_size_and_order(place, monkeypatch):
    if place == "front":  # most of these have no optimum, and each search would take all its 300 steps
        monkeypatch.setattr(levenberg_marquardt, "_MOST_STEPS", 25)
    curves, statuses = wrong_curves(place, 120)
    assert len(statuses) > 50
    assert np.mean(statuses == sf.Status.OK) <= 0.05
    for rows in (slice(None), slice(None, None, -1), slice(17)):
        batch = sf.fit_batch(curves.replace(signal=curves.signal[rows]), slab_at(place), wrong_models.PULSE)
        assert batch.status.tolist() == statuses[rows].tolist()
        assert rows == slice(17) or sum(batch.fallbacks.values()) < len(statuses) / 2


@pytest.mark.parametrize("baseline", [0, 0.1, 0.5])
@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_long_record_hides_no_wrong_model(baseline, monkeypatch):
    monkeypatch.setattr(wrong_models, "TIMES", np.linspace(-baseline, 1, 3000) * 100 * wrong_models.HALF_RISE)
    curves, statuses = wrong_curves("rear", 60)
    assert len(statuses) > 25
    assert np.mean(statuses == sf.Status.OK) <= 0.05
    copies = curves.replace(signal=np.tile(curves.signal, (10, 1)))  # so that they are worth their tiles
    assert quickly(sf.fit_batch(copies, slab_at("rear"), wrong_models.PULSE), 0.1).ok.mean() <= 0.05


@pytest.mark.parametrize("samples", [9, 64, 100, 1001])
def test_each_used_sample_is_in_one_stretch_by_every_route(samples):
    rng = np.random.default_rng(0)
    times = np.linspace(0, 1, samples) - np.array([[0], [0.3], [0.99]])
    values = rng.normal(size=times.shape)
    for used in (None, rng.random(times.shape) > 0.2):
        cuts = Cuts.of(times, used)
        for row, counts in enumerate(cuts.counts):
            own = None if used is None else used[[row]]
            kept = values[row] if used is None else values[row, used[row]]
            assert counts.sum() == len(kept) and np.all(np.trim_zeros(counts, "b") > 0)
            expected = [part.sum() for part in np.split(kept, np.cumsum(counts)[:-1])]
            alone = Cuts.of(times[[row]], own)
            traced = jax.jit(Cuts.sums)(alone, values[[row]])
            for found in (cuts.sums(values)[row], alone.sums(values[[row]])[0], traced[0]):
                assert found == close(expected, abs=1e-10)


@SLOW
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.usefixtures("optimised")
def test_under_one_in_a_hundred_right_models_misfit(place, kind):
    batch = quickly(sf.fit_batch(right_curves(place, kind, 600), slab_at(place), wrong_models.PULSE), 0.05)
    assert np.mean(batch.status == sf.Status.MISFIT) < 0.01


@SLOW
def test_the_same_under_jit_and_in_single_precision():
    signals = np.stack([LAGGING.signal, shot(biot=0.1, noise=0.01).signal]) + 5
    expected = [sf.Status.MISFIT, sf.Status.OK]
    assert (
        jax.jit(lambda rows: sf.fit(sf.Thermogram(TIMES, rows), SLAB, PULSE).status)(signals).tolist()
        == expected
    )
    with jax.enable_x64(False):
        sample = sf.Slab(2e-3), sf.ExponentialPulse(1e-3)
        assert [sf.fit(sf.Thermogram(TIMES, one), *sample).status for one in signals] == expected


@needs_measured
def test_clean_measured_tungsten_stays_ok():
    are_ok = []
    for number in range(218, 257, 2):
        (measured,) = sf.read(MEASURED / "tungsten" / f"W_1_{number}.TXT")
        are_ok.append(sf.fit(measured.curve, sf.Slab(measured.thickness), measured.pulse).ok)
    assert np.mean(are_ok) >= 0.75
