import jax
import numpy as np
import pytest
from cases import ALPHA, PULSE, SLAB, TIMES, close, paper_model
from scipy import linalg, signal

import shellflash_jax as sf

CLEAN = sf.Thermogram(TIMES, np.asarray(sf.simulate(paper_model("slab", "outward"), TIMES)))


def draws(rho, count=2000):
    shocks = np.random.default_rng(1).standard_normal((count, 1201))
    return sf.Thermogram(
        TIMES, CLEAN.signal + 0.02 * signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks)[:, 200:]
    )


def coverage(results):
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
