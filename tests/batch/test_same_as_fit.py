"""A curve's result depends on that curve alone, and is the optimum."""

import jax
import numpy as np
import pytest
from cases import ALPHA, FOUR, PULSE, SLAB, TIMES, close, quickly, shot
from instrument_shots import PEAK_TIME, exact
from scipy import optimize
from scipy import signal as filters

import shellflash_jax as sf
from shellflash_jax.batch.search.levenberg_marquardt import _step_within


def slabs(count, noise, spread=2.0, biots=(0.1,), times=None, seed=0):
    rng = np.random.default_rng(seed)
    factors = spread ** rng.uniform(-0.5, 0.5, count)
    rows = np.broadcast_to(TIMES if times is None else times, (count, len(TIMES)))
    clean = [
        shot(diffusivity=ALPHA * factor, biot=rng.choice(biots), times=own).signal
        for factor, own in zip(factors, rows, strict=True)
    ]
    return np.array(clean) + noise * rng.standard_normal(rows.shape)


def assert_as_fit(batch, row, curve, **options):
    one = sf.fit(curve, SLAB, PULSE, **options)
    assert batch.status[row] == one.status
    assert abs(batch.value[row] - one.value) < 0.1 * one.uncertainty
    assert batch.uncertainty[row] == close(one.uncertainty, rel=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"loss": "huber"}, marks=pytest.mark.slow),
        pytest.param({"free": (*FOUR, "response_time")}, marks=pytest.mark.slow),
    ],
    ids=["plain", "robust", "two optima"],
)
@pytest.mark.usefixtures("optimised")
def test_the_order_of_the_rows_changes_nothing(options):
    rng = np.random.default_rng(1)
    # With two optima, 400 curves do not pay for the tiles of a wide range.
    spread, biots, faint = (2, (0.1,), 0.1) if "free" in options else (10, (0, 0.1, 1), 0.5)
    signals = slabs(400, 0.02, spread, biots)
    # Faint curves and faint faults lie near the thresholds of the statuses.
    signals[:100] += rng.normal(0, faint, (100, len(TIMES)))
    signals[100:200] -= rng.uniform(0, 0.2, (100, 1)) * signals[100:200] ** 2
    order = rng.permutation(400)
    first, second = (
        sf.fit_batch(sf.Thermogram(TIMES, rows), SLAB, PULSE, **options) for rows in (signals, signals[order])
    )
    assert sum(first.fallbacks.values()) < 40
    assert len(set(first.status)) > 2
    assert first.status[order].tolist() == second.status.tolist()
    assert np.nanmax(abs(first.value[order] - second.value) / second.uncertainty) < 1e-3


def test_a_step_within_bounds_is_scipys():
    rng = np.random.default_rng(0)
    # Nearly parallel columns, as those of the loss and the amplitude are.
    columns = rng.normal(size=(300, 8, 1)) + 0.1 * rng.normal(size=(300, 8, 4))
    residuals = rng.normal(size=(300, 8))
    low, high = np.full((4, 300), -np.inf), np.full((4, 300), np.inf)
    low[1], high[2] = 0, rng.uniform(0, 1, 300)
    normal, gradient = (
        np.einsum("csi,csj->ijc", columns, columns),
        np.einsum("csi,cs->ic", columns, residuals),
    )
    step = _step_within(normal, gradient, low, high, 0.0)
    assert step.is_best.all()
    for at in range(300):
        best = optimize.lsq_linear(columns[at], -residuals[at], (low[:, at], high[:, at]), method="bvls")
        np.testing.assert_allclose(step.change[:, at], best.x, atol=1e-7)


def test_no_search_stops_on_a_biot_number_of_zero_short_of_the_optimum():
    """Without the bound, the optimum follows from the linear model, which SciPy solves with it."""
    model = sf.FlashModel(SLAB, PULSE, ALPHA, biot=2e-4)
    clean = np.asarray(sf.simulate(model, TIMES))
    slopes = jax.jacfwd(lambda values: sf.simulate(model.replace(**values), TIMES))
    by_name = slopes({name: np.asarray(getattr(model, name)) for name in FOUR})
    columns = np.array([by_name[name] for name in FOUR]).T * [ALPHA, 1, 1, 1]
    noise = np.random.default_rng(0).normal(0, 0.01, (3000, len(TIMES)))
    batch = sf.fit_batch(sf.Thermogram(TIMES, clean + noise), SLAB, PULSE)
    assert batch.fallbacks == {}
    orthonormal, triangle = np.linalg.qr(columns)
    bounds = [-np.inf, -np.inf, -2e-4, -np.inf], np.inf
    best = np.array(
        [optimize.lsq_linear(triangle, one, bounds, method="bvls").x for one in noise @ orthonormal]
    )
    assert 0.01 < np.mean(batch.parameters["biot"] == 0) < 0.5
    assert np.max(abs(batch.value - ALPHA * (1 + best[:, 0])) / batch.uncertainty) < 0.1


@pytest.mark.parametrize("has_own_times", [False, True])
def test_each_curve_may_have_its_own_mask(has_own_times):
    rng = np.random.default_rng(0)
    times = TIMES * rng.uniform(0.8, 1.2, (40, 1)) if has_own_times else TIMES
    slow = filters.lfilter([0.002], [1, -0.9], rng.normal(size=(40, len(TIMES))))
    signals = slabs(40, 0.005, times=times) + slow * (np.arange(40) % 2)[:, None]
    mask = (np.arange(len(TIMES)) < rng.integers(500, 1000, (40, 1))) & (rng.random(signals.shape) > 0.1)
    signals[~mask] = np.nan
    signals[:, 0] = np.inf
    curves = sf.Thermogram(times, signals, TIMES > 0)
    batch = sf.fit_batch(curves, SLAB, PULSE, mask=mask)
    assert batch.fallbacks == {}
    for row in range(0, 40, 5):
        own = np.broadcast_to(times, signals.shape)[row]
        assert_as_fit(batch, row, sf.Thermogram(own, signals[row], TIMES > 0), mask=mask[row])
    with pytest.raises(sf.FlashError, match="a row of those for each curve"):
        sf.fit_batch(curves, SLAB, PULSE, mask=mask[:3])


def test_a_mask_that_leaves_too_little_gives_that_curve_a_status():
    mask = np.ones((20, len(TIMES)), bool)
    mask[3], mask[4, 5:] = False, False
    batch = sf.fit_batch(sf.Thermogram(TIMES, slabs(20, 0.01, spread=1.1)), SLAB, PULSE, mask=mask)
    assert sum(batch.fallbacks.values()) == 2
    assert batch.status[2:6].tolist() == [0, sf.Status.TOO_FEW_SAMPLES, sf.Status.TOO_FEW_SAMPLES, 0]


def test_quiet_curves_with_their_own_times_keep_the_quick_path():
    times = TIMES * np.random.default_rng(0).uniform(0.8, 1.2, (48, 1))
    signals = slabs(48, 2e-4, spread=1.3, times=times)
    batch = sf.fit_batch(sf.Thermogram(times, signals), SLAB, PULSE)
    assert batch.fallbacks == {}
    for row in range(0, 48, 8):
        assert_as_fit(batch, row, sf.Thermogram(times[row], signals[row]))


@pytest.mark.parametrize(("factor", "offset"), [(1e-12, 0), (-1e9, 0), (1, 1e6)])
def test_the_signals_unit_and_level_change_nothing(factor, offset):
    signals = slabs(20, 0.01, spread=1.1)
    plain, scaled = (
        sf.fit_batch(sf.Thermogram(TIMES, rows), SLAB, PULSE) for rows in (signals, factor * signals + offset)
    )
    assert plain.fallbacks == scaled.fallbacks == {}
    assert scaled.ok.all()
    assert np.all(abs(scaled.value - plain.value) < 0.01 * plain.uncertainty)
    np.testing.assert_allclose(scaled.uncertainty, plain.uncertainty, rtol=1e-3)
    np.testing.assert_allclose(scaled.misfit, plain.misfit, atol=1e-5)
    assert plain.misfit.max() > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.02, 5e-4])
def test_an_accelerator_in_single_precision_gives_what_fit_gives(noise, as_on_accelerators):
    signals = (3 + slabs(300, noise, biots=(0, 0.3))).astype(np.float32)
    as_on_accelerators()
    with jax.enable_x64(False):
        curves = sf.Thermogram(TIMES, jax.device_put(signals))
        batch = sf.fit_batch(curves, sf.Slab(2e-3), sf.ExponentialPulse(1e-3))
    assert batch.fallbacks == {}
    assert batch.value.dtype == np.float32
    for row in range(0, 300, 15):
        assert_as_fit(batch, row, sf.Thermogram(TIMES, signals[row]))


def test_each_curves_uncertainty_follows_its_own_thickness():
    """One curve, taken for slabs of many thicknesses. The Jacobian is that of a Laplace inversion."""

    def signal(point):
        return point[1] * exact(TIMES, ALPHA * point[0], point[2]) + point[3]

    truth = np.array([1, 1, 0.1, 0])
    jacobian = np.array([signal(truth + step) - signal(truth - step) for step in 1e-4 * np.eye(4)]).T / 2e-4
    share = 0.01 * np.linalg.inv(jacobian.T @ jacobian)[0, 0] ** 0.5
    thickness = np.linspace(1e-3, 5e-3, 100)
    signals = signal(truth)[None] + np.random.default_rng(0).normal(0, 0.01, (100, len(TIMES)))
    curves = sf.Thermogram(TIMES, signals)
    batch = quickly(sf.fit_batch(curves, sf.Slab(thickness), sf.ExponentialPulse(PEAK_TIME), noise=0.01))
    expected = ALPHA * (thickness / 2e-3) ** 2
    np.testing.assert_allclose(batch.value, expected, rtol=4 * share)
    np.testing.assert_allclose(batch.uncertainty, share * expected, rtol=0.04)
    np.testing.assert_allclose(batch.uncertainties["diffusivity"], share * expected, rtol=0.04)
