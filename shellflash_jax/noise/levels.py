"""Quick measures of white noise that outliers do not move. `estimation.py` measures correlated noise."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..runtime.arrays import namespace

# For normal noise, σ over the median of the absolute values.
_SIGMA_PER_MEDIAN = 1.4826
# The variance of the calmest 95 % of normal noise, over that of all.
_CALMEST, _VARIANCE_OF_CALMEST = 0.95, 0.759


def median_sigma(residuals: Any, used: Any = True) -> Any:
    """From the median size of the `used` residuals. Up to half of them may be wild."""
    xp = namespace(residuals, used)
    return _SIGMA_PER_MEDIAN * xp.nanmedian(xp.where(used, abs(residuals), np.nan))


def counted_median_sigma(residuals: Any, used: Any) -> Any:
    """The same to about 0.1 %, by bisection in the logarithm. XLA counts many times as fast as it sorts."""
    sizes = jnp.where(used, abs(residuals), jnp.inf).astype(np.float32)
    half = used.sum() / 2
    # The median lies below twice the mean, and is taken to lie above a millionth of that.
    highest = jnp.log(2 * jnp.mean(abs(residuals), where=used))

    def halve(turn: Any, middle: Any) -> Any:
        is_low = jnp.sum(sizes <= jnp.exp(middle).astype(np.float32), dtype=np.float32) < half
        return middle + jnp.where(is_low, 3.5, -3.5) / 2**turn

    return _SIGMA_PER_MEDIAN * jnp.exp(jax.lax.fori_loop(0, 13, halve, highest - 7))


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
