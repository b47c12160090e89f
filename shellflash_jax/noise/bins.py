"""A record averaged into bins of neighbouring samples, and the covariance of those means."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .model import Noise

# So many bins keep all that a smooth effect can do to a curve.
MOST_BINS = 64
_BEFORE_FLASH = 8
# They are even in the logarithm of the time since the flash plus this many half-rise times.
_KNEE = 0.7
# A part of the noise with less of the variance is not worth its time.
_LEAST_SHARE = 1e-9


class Bins(NamedTuple):
    """Each bin holds `counts` neighbours among the `used` samples, and `times` is their mean."""

    used: Bool[np.ndarray, " samples"]
    counts: Int[np.ndarray, " bins"]
    times: Float[np.ndarray, " bins"]

    @classmethod
    def counted(cls, times: np.ndarray, used: np.ndarray, counts: np.ndarray) -> "Bins":
        bins = cls(used, counts, times)
        return bins._replace(times=bins.means(times) if len(counts) else times[:0])

    @classmethod
    def of(cls, times: np.ndarray, used: np.ndarray, half_rise: float) -> "Bins":
        """At most `MOST_BINS`, which are narrow on the rise and widen after it."""
        kept = times[used]
        warped = np.log1p(np.maximum(kept, 0) / (_KNEE * half_rise))
        later = np.ceil((MOST_BINS - _BEFORE_FLASH) * (warped / warped[-1]))
        before_flash = kept / min(kept[0], -np.finfo(float).tiny)
        earlier = -np.minimum(np.floor(_BEFORE_FLASH * before_flash), _BEFORE_FLASH - 1)
        return cls.counted(times, used, np.unique(np.where(kept > 0, later, earlier), return_counts=True)[1])

    def means(self, values: Float[np.ndarray, "samples *terms"]) -> Float[np.ndarray, "bins *terms"]:
        sums = np.add.reduceat(values[self.used], np.cumsum(self.counts) - self.counts)
        return (sums.T / self.counts).T

    def covariance(self, noise: Noise) -> Float[np.ndarray, "bins bins"]:
        """That of the bins' means. Sums over an AR(1) process are geometric series."""
        if noise.covariance is not None:
            return self.means(self.means(np.asarray(noise.covariance)).T)
        counts = self.counts
        ends = np.cumsum(counts)
        gaps = np.maximum((ends - counts)[None] - ends[:, None] + 1, 0)
        total = np.zeros(gaps.shape)
        for rho, share in zip(np.asarray(noise.correlations), np.asarray(noise.shares), strict=True):
            if share > _LEAST_SHARE:
                reach = (1 - rho**counts) / (1 - rho)
                within = (counts * (1 + rho) - 2 * rho * reach) / (1 - rho)
                apart = np.triu(rho**gaps * np.outer(reach, reach), 1) if rho else np.zeros(gaps.shape)
                total += share * (apart + apart.T + np.diag(within))
        scales = np.sqrt(self.means(np.broadcast_to(noise.sigma**2, self.used.shape))) / counts
        return total * np.outer(scales, scales)
