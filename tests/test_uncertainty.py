from types import SimpleNamespace

import jax
import numpy as np
import pytest
from cases import ALPHA, PULSE, SHAPES, SLAB, TIMES, TWO, close, paper_model, shell, shot
from oracles import geometric_factor
from scipy import linalg, signal, stats

import shellflash_jax as sf
from shellflash_jax.text import measured

CLEAN = sf.Thermogram(TIMES, np.asarray(sf.simulate(paper_model("slab", "outward"), TIMES)))
AMPLITUDE = float(paper_model("slab", "outward").amplitude)


def draws(rho, count=2000):
    shocks = np.random.default_rng(1).standard_normal((count, 1201))
    return sf.Thermogram(
        TIMES, CLEAN.signal + 0.02 * signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks)[:, 200:]
    )


def coverage(results):
    return np.mean(np.abs(results.diffusivity - ALPHA) < 1.96 * results.uncertainty)


def test_intervals_cover_the_truth():
    assert 0.93 < coverage(sf.fit_batch(draws(0), SLAB, PULSE)) < 0.97
    assert 0.93 < coverage(sf.integral_estimate(draws(0), SLAB, PULSE)) < 0.97
    assert coverage(sf.fit_batch(draws(0.9, 500), SLAB, PULSE)) > 0.93


def test_intervals_cover_the_truth_in_weak_slow_noise():
    shocks = np.random.default_rng(2).standard_normal((2, 2000, 1501))
    slow = signal.lfilter([np.sqrt(1 - 0.98**2)], [1, -0.98], shocks[0])
    curves = sf.Thermogram(TIMES, CLEAN.signal + 0.02 * (0.1**0.5 * slow + 0.9**0.5 * shocks[1])[:, 500:])
    assert coverage(sf.fit_batch(curves, SLAB, PULSE)) > 0.92
    assert coverage(sf.integral_estimate(curves, SLAB, PULSE)) > 0.85


def test_noise_level_and_correlation_come_from_the_data():
    for rho in (0, 0.9):
        noises = [sf.fit(sf.Thermogram(TIMES, signal), SLAB, PULSE).noise for signal in draws(rho, 30).signal]
        assert np.mean([noise.sigma for noise in noises]) == close(0.02, rel=0.08)
        assert np.mean([noise.correlation for noise in noises]) == close(rho, abs=0.03)


def test_the_slabs_published_scatters():
    for options, percent in (({"amplitude": AMPLITUDE}, 0.61), ({}, 1.07)):
        predicted = sf.budget(sf.integral_estimate, CLEAN, SLAB, PULSE, noise=0.02, **options).uncertainty
        assert 100 * predicted / ALPHA == close(percent, rel=0.03)
    bound = sf.cramer_rao_bound(paper_model("slab", "outward"), TIMES, 0.02, free=TWO)
    assert 100 * bound / ALPHA == close(0.268, abs=1e-3)


@pytest.mark.parametrize(("direction", "order"), [("outward", [0, 1, 2]), ("inward", [2, 1, 0])])
def test_the_papers_ranking_of_geometries(direction, order):
    predicted = []
    for model in (paper_model(shape, direction) for shape in SHAPES):
        curve = sf.Thermogram(TIMES, sf.simulate(model, TIMES))
        predicted.append(
            sf.integral_estimate(
                curve, model.geometry, PULSE, amplitude=model.amplitude, noise=0.02
            ).uncertainty
        )
    assert np.argsort(predicted).tolist() == order


@pytest.mark.parametrize("kind", ["white", "per sample", "ar1", "negative", "mixture", "matrix"])
def test_noise_models_against_dense_matrices(kind):
    sigma, lags = np.linspace(1, 2, 50), np.arange(50)
    ar1, mixed = linalg.toeplitz(0.97**lags), linalg.toeplitz(0.3 * (lags == 0) + 0.7 * 0.8**lags)
    noise, matrix = {
        "white": (sf.Noise(2.0), 4 * np.eye(50)),
        "per sample": (sf.Noise(sigma), np.diag(sigma**2)),
        "ar1": (sf.Noise(sigma, 0.97), ar1 * np.outer(sigma, sigma)),
        "negative": (sf.Noise(1.0, -0.5), linalg.toeplitz((-0.5) ** lags)),
        "mixture": (sf.Noise(1.0, [0, 0.8], shares=[0.3, 0.7]), mixed),
        "matrix": (sf.Noise(covariance=mixed), mixed),
    }[kind]
    rows = np.random.default_rng(0).standard_normal((3, 50))
    np.testing.assert_allclose(jax.jit(sf.Noise.propagate)(noise, rows), rows @ matrix @ rows.T, atol=1e-9)
    whitened = jax.jit(sf.Noise.whiten)(noise, rows.T)
    np.testing.assert_allclose(whitened.T @ whitened, rows @ np.linalg.solve(matrix, rows.T), atol=1e-8)
    samples = jax.jit(jax.vmap(lambda key: noise.sample(key, 50)))(
        jax.random.split(jax.random.key(0), 20_000)
    )
    np.testing.assert_allclose(np.cov(samples.T), matrix, atol=0.05 * matrix.max())


def test_budget_terms_are_the_analytic_ones_and_monte_carlo_agrees():
    inputs = {"thickness": 1e-5, "peak_time": 1e-5, "flash_time": 1e-5, "amplitude": 1e-4}
    arguments = {"inputs": inputs, "noise": sf.Noise(0.005, 0.5), "amplitude": AMPLITUDE}
    result, lag = sf.budget(sf.integral_estimate, CLEAN, SLAB, PULSE, **arguments), 4e-6 / 6 / ALPHA
    expected = {
        "thickness": 2 / 2e-3,
        "peak_time": 2 / lag,
        "flash_time": 1 / lag,
        "amplitude": -(0.098 - lag) / lag / AMPLITUDE,
    }
    slopes = {term.name: term.sensitivity / ALPHA for term in result.terms if term.name in inputs}
    assert slopes == close(expected, rel=1e-4)
    assert [term.contribution for term in result.terms] == sorted(
        (term.contribution for term in result.terms), reverse=True
    )
    assert result.interval == close(stats.norm.interval(0.95, result.value, result.uncertainty))
    assert str(result).splitlines()[3].startswith("thickness")
    check = sf.monte_carlo(sf.integral_estimate, CLEAN, SLAB, PULSE, draws=3000, **arguments)
    assert check.scatter == close(result.uncertainty, rel=0.05)
    assert np.array_equal(
        check.values, sf.monte_carlo(sf.integral_estimate, CLEAN, SLAB, PULSE, draws=3000, **arguments).values
    )


def test_budget_of_a_shells_radii():
    result = sf.budget(
        sf.integral_estimate, shot(shell("cylinder")), shell("cylinder"), PULSE, inputs={"inner_radius": 1e-5}
    )
    slope = np.log(geometric_factor(2, 1e-3 + 1e-8, 3e-3) / geometric_factor(2, 1e-3 - 1e-8, 3e-3)) / 2e-8
    assert result.terms[0].sensitivity == close(ALPHA * slope, rel=1e-5)


def test_a_users_own_estimator():
    def mean_of_three(curve, geometry, pulse):
        return SimpleNamespace(diffusivity=curve.signal[:3].mean())

    assert sf.budget(mean_of_three, CLEAN, SLAB, PULSE, noise=0.3).uncertainty == close(0.3 / np.sqrt(3))


def test_conductivity_adds_relative_uncertainties():
    estimate = sf.fit(shot(noise=0.02), SLAB, PULSE)
    result = sf.conductivity(estimate, density=(2700, 27), specific_heat=(896, 896 * 0.03))
    assert result.value == close(estimate.diffusivity * 2700 * 896)
    assert result.uncertainty / result.value == close(
        np.linalg.norm([estimate.uncertainty / estimate.diffusivity, 0.01, 0.03])
    )


def test_bound_is_infinite_for_parameters_that_no_curve_separates():
    assert (
        sf.cramer_rao_bound(paper_model("slab", "outward"), TIMES, 0.02, free=("diffusivity", "thickness"))
        == np.inf
    )


@pytest.mark.parametrize(
    ("value", "uncertainty", "text"),
    [
        (38.4567, 0.1712, "38.46 ± 0.17"),
        (38.4567, 0.0996, "38.46 ± 0.10"),
        (1234.5, 123, "1230 ± 120"),
        (1.23456e-9, 2.1e-12, "(1.2346 ± 0.0021)e-9"),
        (np.nan, np.nan, "–"),
    ],
)
def test_digits_follow_the_uncertainty(value, uncertainty, text):
    assert measured(value, uncertainty) == text
