"""The estimators that fit no whole curve, and what all estimators share."""

import re

import jax
import numpy as np
import pytest
from cases import ALPHA, PULSE, SLAB, TIMES, TWO, close, paper_model, reference, shell, shot
from oracles import geometric_factor
from scipy import optimize

import shellflash_jax as sf

NOISE = np.random.default_rng(0).standard_normal((1000, 1001))


def test_sensitivity_of_the_closed_form_is_the_analytic_one():
    times = 0.1 * np.linspace(0, 1, 1001) ** 1.5
    curve, sphere = shot(shell("sphere"), times=times, amplitude=1.7, noise=0.02), shell("sphere")
    weights = np.convolve(np.diff(times), [0.5, 0.5])
    factor = geometric_factor(3, 1e-3, 3e-3)
    alpha = factor / (weights @ (1 - curve.signal / 1.7) - 2e-3)
    assert sf.integral_estimate(curve, sphere, PULSE, amplitude=1.7).diffusivity == close(alpha, rel=1e-12)
    slopes = sf.sensitivity(sf.integral_estimate, curve, sphere, PULSE, amplitude=1.7)
    np.testing.assert_allclose(slopes, alpha**2 * weights / (factor * 1.7), rtol=1e-10)


def test_closed_form_takes_amplitude_and_baseline_from_the_data_and_skips_masked_samples():
    times = np.linspace(-0.0103, 0.1, 1001)
    mask = np.arange(1001) % 50 != 7
    curve = sf.Thermogram(
        times, np.where(mask, shot(times=times, amplitude=-3, offset=5).signal, np.nan), mask
    )
    estimate = sf.integral_estimate(curve, SLAB, PULSE)
    assert estimate.diffusivity == close(ALPHA, rel=1e-5)
    assert estimate.ok


@pytest.mark.parametrize(
    ("curve", "options", "status"),
    [
        (shot(biot=0.02, noise=0.005), {}, sf.Status.COOLING),
        (shot(biot=0.5), {"amplitude": 1.0}, sf.Status.COOLING),
        (shot(times=TIMES / 5, noise=0.005), {}, sf.Status.SHORT_RECORD),
        (shot(offset=0.2, noise=0.005), {}, sf.Status.BASELINE),
        (shot(noise=0.005), {"amplitude": 1.05}, sf.Status.WRONG_AMPLITUDE),
    ],
)
def test_closed_form_says_when_its_assumptions_fail(curve, options, status):
    assert sf.integral_estimate(curve, SLAB, PULSE, **options).status == status


def test_transform_with_loss_on_ten_half_rise_times():
    geometry = shell("sphere")
    for biot in (0, 0.01, 0.3, 1):
        rise = shot(geometry, biot=biot).signal
        times = np.linspace(0, 10 * TIMES[np.argmax(rise > rise.max() / 2)], 1001)
        curve = shot(geometry, times=times, biot=biot)
        assert sf.transform_estimate(curve, geometry, PULSE).diffusivity == close(ALPHA, rel=1e-6)
        bound = sf.cramer_rao_bound(
            sf.FlashModel(geometry, PULSE, ALPHA, biot=biot), times, 0.005, free=(*TWO, "biot")
        )
        draws = [
            sf.transform_estimate(sf.Thermogram(times, curve.signal + 0.005 * row), geometry, PULSE)
            for row in NOISE[:100]
        ]
        assert np.std([draw.diffusivity for draw in draws]) < 3 * bound


def test_one_step_reaches_the_bound():
    model = paper_model("sphere", "outward")
    curves = sf.Thermogram(TIMES, np.asarray(sf.simulate(model, TIMES)) + 0.02 * NOISE)
    estimates = sf.one_step_estimate(curves, model.geometry, PULSE, free=TWO)
    error = np.sqrt(np.mean((estimates.diffusivity - ALPHA) ** 2))
    assert error == close(sf.cramer_rao_bound(model, TIMES, 0.02, free=TWO), rel=0.1)


def test_one_step_owns_up_to_what_it_leaves():
    for peak_time, biot in ((1e-3, 0), (3e-3, 0), (1e-3, 1)):
        pulse = sf.ExponentialPulse(peak_time)
        estimate = sf.one_step_estimate(shot(pulse=pulse, biot=biot), SLAB, pulse)
        assert abs(estimate.diffusivity - ALPHA) < 2 * estimate.uncertainty < 0.02 * ALPHA


def test_half_rise_gives_parkers_constant():
    order = np.arange(1, 50)
    half = optimize.brentq(
        lambda t: 0.5 + 2 * np.sum((-1.0) ** order * np.exp(-((order * np.pi) ** 2) * t)), 0.05, 1
    )
    model, exact = reference("slab_instant")
    estimate = sf.half_rise_estimate(exact, SLAB, model.pulse)
    assert estimate.diffusivity * (half * 4e-6 / ALPHA) / 4e-6 == close(0.1388, abs=5e-5)
    lossy = shot(pulse=model.pulse, times=exact.times, biot=0.2)
    top = np.argmax(lossy.signal)
    by_hand = 0.13879 * 4e-6 / np.interp(lossy.signal[top] / 2, lossy.signal[:top], exact.times[:top])
    estimate = sf.half_rise_estimate(lossy, SLAB, model.pulse)
    assert estimate.diffusivity == close(by_hand, rel=0.01)
    assert estimate.status == sf.Status.COOLING


@pytest.mark.parametrize("method", [sf.rise_ratio_estimate, sf.cooling_ratio_estimate])
def test_loss_corrections_hold_for_a_shell_and_a_finite_pulse(method):
    model, exact = reference("cylinder_loss")
    assert method(exact, model.geometry, model.pulse).diffusivity == close(ALPHA, rel=1e-6)


@pytest.mark.parametrize("method", [sf.half_rise_estimate, sf.rise_ratio_estimate, sf.cooling_ratio_estimate])
def test_crossing_times_are_steady_under_noise(method):
    biot = 0.0 if method is sf.half_rise_estimate else 0.2
    estimates = method(sf.Thermogram(TIMES, shot(biot=biot).signal + 0.03 * NOISE[:300]), SLAB, PULSE)
    scatter = np.std(estimates.diffusivity)
    assert abs(np.mean(estimates.diffusivity) - ALPHA) < 0.25 * scatter
    assert scatter == close(np.median(estimates.uncertainty), rel=0.15)


@pytest.mark.parametrize("method", [sf.transform_estimate, sf.half_rise_estimate, sf.one_step_estimate])
def test_sensitivities_match_finite_differences(method):
    curve, direction = shot(biot=0.1, noise=0.01), np.sin(300 * TIMES)
    up, down = (
        method(sf.Thermogram(TIMES, curve.signal + step * direction), SLAB, PULSE) for step in (1e-5, -1e-5)
    )
    slope = sf.sensitivity(method, curve, SLAB, PULSE) @ direction
    assert slope == close((up.diffusivity - down.diffusivity) / 2e-5, rel=2e-3)


BAD = {
    sf.Status.NOT_FINITE: (TIMES, np.where(np.arange(1001) == 5, np.nan, shot().signal), "NaN"),
    sf.Status.TIMES_NOT_INCREASING: (TIMES[::-1].copy(), shot().signal, "do not increase"),
    sf.Status.TOO_FEW_SAMPLES: (TIMES - 0.0995, shot().signal, "Fewer than 10"),
    sf.Status.NO_RISE: (TIMES, np.full(1001, 0.7), "flat"),
}


@pytest.mark.parametrize(
    "method", [sf.integral_estimate, sf.fit, sf.transform_estimate, sf.half_rise_estimate]
)
def test_bad_curves_raise_or_become_a_status(method):
    for times, signal, cause in [*BAD.values(), *((TIMES, row, "pure noise") for row in NOISE[:30])]:
        with pytest.raises(sf.FlashError, match=cause):
            method(sf.Thermogram(times, signal), SLAB, PULSE)
    if method in (sf.integral_estimate, sf.fit):
        times, signals = (
            np.array([*(case[part] for case in BAD.values()), good, good])
            for part, good in enumerate((TIMES, shot().signal))
        )
        results = jax.jit(jax.vmap(lambda t, y, size: method(sf.Thermogram(t, y), sf.Slab(size), PULSE)))(
            times, signals, np.array([2e-3] * 4 + [-2e-3, 2e-3])
        )
        assert results.status.tolist() == [*BAD, sf.Status.INVALID_MODEL, sf.Status.OK]
        assert np.isnan(results.diffusivity[:-1]).all()
        assert results.diffusivity[-1] == close(ALPHA, rel=1e-5)


def test_three_samples_are_too_few():
    with pytest.raises(sf.FlashError, match="Fewer than 10"):
        sf.integral_estimate(sf.Thermogram([0, 1, 2], [0, 0.5, 1]), SLAB, PULSE)


def test_compare_prints_every_estimator():
    table = sf.compare(shot(biot=0.1, noise=0.005), SLAB, PULSE)
    assert [name for name, estimate in table.items() if not estimate.ok] == ["integral", "half_rise"]
    assert all(abs(one.diffusivity - ALPHA) < 4 * one.uncertainty for one in table.values() if one.ok)
    assert all(name in str(table) and f"<td>{name}</td>" in table._repr_html_() for name in table)


@pytest.mark.parametrize("method", [sf.transform_estimate, sf.half_rise_estimate, sf.fit])
def test_a_batch_calls_lapack_on_no_stack_of_matrices(method):
    """Such calls from two threads at once wait for each other for ever."""
    batched = jax.jit(lambda signals: method(sf.Thermogram(TIMES, signals), SLAB, PULSE).value)
    calls = re.findall(r"lapack_\w+\(.*", batched.lower(np.ones((3, len(TIMES)))).as_text())
    assert calls and not [call for call in calls if re.search(r"tensor<3x\d+x\d+", call)]
