"""The linear map that turns a known noise into white noise of the same mean level."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..errors import FlashError
from ..runtime.arrays import Array, namespace
from ..runtime.compiled import compiled
from ..runtime.padding import pad, padded_length
from .likelihood import without_idle_parts
from .model import Noise

# The filter takes so many columns in a call, so that one program serves any number of them.
_COLUMNS = 8


@compiled
def _filtered(noise: Noise, columns: Array, used: Array) -> Array:
    return noise._innovations(columns, used)[0]


def _cholesky_factor(covariance: np.ndarray, used: np.ndarray) -> np.ndarray:
    of_used = np.where(used[:, None] & used[None], covariance, np.eye(len(used)))
    try:
        return np.linalg.cholesky(of_used)
    except np.linalg.LinAlgError:
        raise FlashError('weights="noise" needs a covariance that is not singular; check it.') from None


class Decorrelation(NamedTuple):
    """Least squares on what it returns is generalised least squares. `level` is the rms of the noise."""

    noise: Noise
    used: Bool[Array, " samples"]
    level: Float[Array, ""]
    factor: Float[np.ndarray, "samples samples"] | None

    @classmethod
    def of(cls, noise: Noise, used: Bool[Array, " samples"]) -> "Decorrelation":
        xp = namespace(noise, used)
        level = xp.sqrt(xp.where(used, noise.sigma**2, 0).sum() / used.sum())
        if xp is not np:
            return cls(noise, used, level, None)
        if noise.covariance is None:
            return cls(without_idle_parts(noise), used, level, None)
        return cls(noise, used, level, _cholesky_factor(noise.covariance, used))  # type: ignore[arg-type]

    def _on_host(self, columns: np.ndarray) -> np.ndarray:
        columns = np.where(self.used[:, None], columns, 0)
        if self.factor is not None:
            from scipy.linalg import solve_triangular

            return solve_triangular(self.factor, columns, lower=True, check_finite=False)
        if not self.noise.correlations.any():
            return columns / np.reshape(self.noise.sigma, (-1, 1))
        samples, count = columns.shape
        length = padded_length(samples)
        noise = self.noise._padded(length)
        padded = np.pad(columns, ((0, length - samples), (0, -count % _COLUMNS)))
        parts = np.hsplit(padded, padded.shape[1] // _COLUMNS)
        white = np.hstack([_filtered(noise, part, pad(self.used, length)) for part in parts])
        return white[:samples, :count]

    def __call__(self, values: Float[Array, "samples *columns"]) -> Any:
        columns: Any = values.reshape(len(values), -1)
        if namespace(self, values) is np:
            white: Any = self._on_host(columns)
        else:
            white = self.noise._innovations(columns, self.used)[0]
        return self.level * white.reshape(values.shape)
