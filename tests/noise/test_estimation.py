import jax
import numpy as np
import pytest
from cases import ALPHA, PULSE, SLAB, TIMES, close, paper_model
from scipy import linalg, signal

import shellflash_jax as sf
from shellflash_jax.noise.estimation import haar_energies

CLEAN = sf.Thermogram(TIMES, np.asarray(sf.simulate(paper_model("slab", "outward"), TIMES)))


def draws(rho, count=2000):
    shocks = np.random.default_rng(1).standard_normal((count, 1201))
    return sf.Thermogram(
        TIMES, CLEAN.signal + 0.02 * signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks)[:, 200:]
    )


def coverage(results):
    assert getattr(results, "fallbacks", {}) == {}
    return np.mean(np.abs(results.diffusivity - ALPHA) < 1.96 * results.uncertainty)


@pytest.mark.slow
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


@pytest.mark.parametrize("samples", [5, 33, 250, 1001, 2055])
def test_haar_energies_are_those_of_the_definition(samples):
    counts = np.array([[samples], [samples - 1], [2 * samples // 3]])
    residuals = np.random.default_rng(0).normal(size=(3, samples)) * (np.arange(samples) < counts)

    def energy(values, level):
        halves = values[: len(values) >> level << level].reshape(-1, 2, 2 ** (level - 1)).sum(axis=2)
        return np.sum(np.diff(halves) ** 2) / 2**level

    levels = range(1, samples.bit_length())
    expected = [
        [energy(row[:count], level) for level in levels]
        for row, (count,) in zip(residuals, counts, strict=True)
    ]
    np.testing.assert_allclose(haar_energies(residuals, counts), expected, rtol=1e-12)
    np.testing.assert_allclose(haar_energies(residuals[:1], None), expected[:1], rtol=1e-12)
