import jax
import numpy as np
import pytest
from cases import ALPHA, PULSE, SLAB, TIMES, close, shot
from scipy import linalg, stats

import shellflash_jax as sf


@pytest.mark.parametrize("kind", ["white", "per sample", "mixture", "matrix"])
def test_the_likelihood_is_scipys_for_the_samples_used(kind):
    times, lags, sigma = TIMES[::20], np.arange(51), np.linspace(0.01, 0.03, 51)
    mixed = 4e-4 * linalg.toeplitz(0.3 * (lags == 0) + 0.7 * 0.8**lags)
    noise, matrix = {
        "white": (0.02, 4e-4 * np.eye(51)),
        "per sample": (sigma, np.diag(sigma**2)),
        "mixture": (sf.Noise(0.02, [0, 0.8], shares=[0.3, 0.7]), mixed),
        "matrix": (mixed, mixed),
    }[kind]
    used, signal = lags % 7 != 3, shot(times=times, noise=0.02).signal
    curve = sf.Thermogram(times, np.where(used, signal, np.nan), used)

    def ours(factor):
        return sf.log_likelihood(sf.FlashModel(SLAB, PULSE, ALPHA * factor), curve, noise)

    def scipys(factor):
        mean = shot(diffusivity=ALPHA * factor, times=times).signal
        return stats.multivariate_normal(mean[used], matrix[used][:, used]).logpdf(signal[used])

    assert ours(1.0) == close(scipys(1.0), rel=1e-10)
    assert jax.grad(ours)(1.0) == close((scipys(1 + 1e-5) - scipys(1 - 1e-5)) / 2e-5, rel=1e-5)
