"""A record averaged into a few dozen bins, which keep all that a smooth effect can do to it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...noise.model import Noise

MOST_BINS = 64
_BEFORE_FLASH = 8
# Bins are even in the logarithm of the time since the flash plus this many half-rise times.
_KNEE = 0.7


class Bins(NamedTuple):
    """Each bin holds `counts` neighbours among the `used` samples, and `times` is their mean."""

    used: Bool[np.ndarray, " samples"]
    counts: Int[np.ndarray, " bins"]
    times: Float[np.ndarray, " bins"]

    @classmethod
    def of(cls, times: np.ndarray, used: np.ndarray, half_rise: float) -> "Bins":
        times, after = times[used], MOST_BINS - _BEFORE_FLASH
        warped = np.log1p(np.maximum(times, 0) / (_KNEE * half_rise))
        later = np.ceil(after * (warped / warped[-1]))
        earlier = -np.floor(_BEFORE_FLASH * 0.999 * times / min(times[0], -1e-300))
        counts = np.unique(np.where(times > 0, later, earlier), return_counts=True)[1]
        return cls(used, counts, np.add.reduceat(times, np.cumsum(counts) - counts) / counts)

    def means(self, values: Float[np.ndarray, "samples *terms"]) -> Float[np.ndarray, "bins *terms"]:
        return (np.add.reduceat(values[self.used], np.cumsum(self.counts) - self.counts).T / self.counts).T

    def covariance(self, noise: Noise) -> Float[np.ndarray, "bins bins"]:
        """That of the bins' means. Sums over an AR(1) process are geometric series."""
        if noise.covariance is not None:
            return self.means(self.means(np.asarray(noise.covariance)).T)
        counts, ends = self.counts, np.cumsum(self.counts)
        gaps = np.maximum((ends - counts)[None] - ends[:, None] + 1, 0)
        total = np.zeros(gaps.shape)
        for rho, share in zip(np.asarray(noise.correlations), np.asarray(noise.shares), strict=True):
            if share > 1e-9:
                reach = (1 - rho**counts) / (1 - rho)
                apart = np.triu(rho**gaps * np.outer(reach, reach), 1) if rho else np.zeros(gaps.shape)
                total += share * (
                    apart + apart.T + np.diag((counts * (1 + rho) - 2 * rho * reach) / (1 - rho))
                )
        scales = np.sqrt(self.means(np.broadcast_to(noise.sigma**2, self.used.shape))) / counts
        return total * np.outer(scales, scales)
