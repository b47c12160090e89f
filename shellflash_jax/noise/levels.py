"""Quick measures of white noise that outliers do not move. `estimation.py` measures correlated noise."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from ..physics.thermogram import Thermogram
from ..runtime.arrays import Array, namespace

# For normal noise, σ over the median of the absolute values.
_SIGMA_PER_MEDIAN = 1.4826
# The variance of the calmest 95 % of normal noise, over that of all.
_CALMEST, _VARIANCE_OF_CALMEST = 0.95, 0.759

# `quick_sigma` takes so many samples, and their second differences are worth half as many independent ones.
QUICK_SAMPLES = 48


def median_sigma(residuals: Any, used: Any = None) -> Any:
    """From the median size of the `used` residuals, along the last axis. Up to half of them may be wild."""
    xp = namespace(residuals, used)
    if xp is not np:
        sizes = xp.where(True if used is None else used, abs(residuals), np.nan)
        return _SIGMA_PER_MEDIAN * xp.nanmedian(sizes, axis=-1)
    if used is not None:  # NumPy's own would take each row in turn
        ordered = np.sort(np.where(used, abs(residuals), np.nan), axis=-1)
        counts = np.sum(~np.isnan(ordered), axis=-1, keepdims=True)
        middle = np.take_along_axis(
            ordered, np.concatenate([(counts - 1) // 2, counts // 2], axis=-1), axis=-1
        )
        return _SIGMA_PER_MEDIAN * middle.mean(axis=-1)
    # One partition is several times as quick as NumPy's median, and sizes sort fastest as integers.
    sizes = abs(residuals)
    count = sizes.shape[-1]
    sizes.view(f"i{sizes.itemsize}").partition(count // 2)
    upper = sizes[..., count // 2]
    lower = upper if count % 2 else sizes[..., : count // 2].max(axis=-1)
    return _SIGMA_PER_MEDIAN * (lower + upper) / 2


def trimmed_sigma(values: Float[np.ndarray, " samples"]) -> float:
    """From all but the wildest 5 %. Unlike a median, it survives a converter's coarse steps."""
    if not values.size:
        return 0.0
    squares = np.sort((values - np.median(values)) ** 2)
    calmest = squares[: max(int(_CALMEST * len(squares)), 1)]
    return float(np.sqrt(calmest.mean() / _VARIANCE_OF_CALMEST))


def sample_noise(signal: Float[np.ndarray, " samples"], order: int = 3) -> float:
    """The noise from one sample to the next. Differences of this `order` leave nothing of a smooth curve."""
    return trimmed_sigma(np.diff(signal, order)) / math.sqrt(math.comb(2 * order, order))


def quick_sigma(curve: Thermogram) -> Float[Array, ""]:
    """The white noise in the last few dozen samples, from their second differences."""
    xp = namespace(curve)
    count = min(QUICK_SAMPLES, len(curve.times))
    stop = len(curve.times) if curve.mask is None else len(curve.times) - xp.argmax(curve.mask[::-1])
    last = slice(-count, None) if curve.mask is None else xp.maximum(stop - count, 0) + np.arange(count)
    signal = curve.signal[last]
    used = curve.used[last]
    whole = used[2:] & used[1:-1] & used[:-2]
    return xp.sqrt(xp.sum(whole * xp.diff(signal, 2) ** 2) / (6 * xp.maximum(whole.sum(), 1)))
