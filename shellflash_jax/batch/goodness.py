"""Whether a fitted curve of a batch is good: its misfit beyond the noise, and its saturation."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..fitting.status import Status, first_of
from ..noise.estimation import in_blocks
from ..runtime.arrays import namespace, while_loop
from ..runtime.padding import in_rows

Samples = Float[Array, " samples"]
Mask = Bool[Array, " samples"]

_STRETCHES = 32
# A slow residual above this share of the rise moves the result by several per cent.
POOR_FIT = 0.01
# The stretches' variance over that which white noise leaves in them. Chance passes this once in 100,000
# curves.
_BEYOND_WHITE = 2.5
# The same over what their own jitter suggests, which also allows for correlated noise and is less well known.
_BEYOND_JITTER = 6.0
# So many samples at the very top call for a closer look.
_TIES = 4
# A converter's highest count is also reached by noise, but seldom twice in a row.
_IN_A_ROW = 0.3
# Noise of this many counts or less leaves a plateau flat by itself.
_RESOLVED = 0.8
# Residuals below this share of the rise are rounding, and such a curve ends in equal samples by nature.
_NOISELESS = 1e-4
_FEWEST_STRETCHES = 24


def _stretches(residuals: Samples, used: Mask, by_blocks: bool) -> tuple[Array, Array]:
    """The sums and the counts of about 32 stretches. Whole blocks of 16 samples are summed the quickest."""
    if by_blocks:
        blocks = in_blocks(residuals)
        residuals = blocks @ np.ones(blocks.shape[1], blocks.dtype)
        used = in_blocks(used).sum(axis=1)
    size = max(round(len(residuals) / _STRETCHES), 1 if by_blocks else 2)
    return in_rows(residuals, size).sum(axis=1), in_rows(used, size).sum(axis=1)


def _variances(residuals: Samples, sums: Array, counts: Array) -> tuple[Array, Array]:
    """Of the stretches' means, for each sample; and the part of that which white noise explains."""
    xp = namespace(residuals, counts)
    between = xp.sum(sums**2 / xp.maximum(counts, 1))
    filled = xp.sum(counts > 0)
    total = counts.sum()
    within = (residuals @ residuals - between) / xp.maximum(total - filled, 1)
    return between / total, filled * within / total


def _jitter(sums: Array, counts: Array) -> Array:
    """The variance of a stretch's mean, from second differences.

    A misfit is smooth, or shows in only a few.
    """
    xp = namespace(sums, counts)
    means = sums / xp.maximum(counts, 1)
    squares = (means[2:] - 2 * means[1:-1] + means[:-2]) ** 2 / 6
    is_filled = (counts[2:] > 0) & (counts[1:-1] > 0) & (counts[:-2] > 0)
    variance = xp.inf
    for _ in range(
        4
    ):  # each pass drops what lies beyond 2.2 deviations, and makes up for the tail that is lost
        is_kept = is_filled & (squares <= 5 * variance)
        variance = 1.2 * xp.where(is_kept, squares, 0).sum() / xp.maximum(is_kept.sum(), 1)
    return variance


def _is_saturated(signal: Samples, used: Mask, sign: Array, noise: Array) -> Bool[Array, ""]:
    """Whether samples in a row equal the highest one, though the `noise` (rms) should keep them apart."""
    xp = namespace(signal, used, sign)
    upright = xp.where(used, sign.astype(np.float32) * signal.astype(np.float32), -np.inf)
    top = upright.max()
    ties = (upright == top).astype(np.float32) @ np.ones(len(upright), np.float32)

    def look_closer(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        below = state[1] - upright
        steps = xp.where(used[1:] & used[:-1], abs(below[1:] - below[:-1]), np.inf)
        repeats_at_top = xp.sum((steps == 0) & (below[1:] == 0))
        is_flat = (repeats_at_top >= _TIES - 1) & (repeats_at_top >= _IN_A_ROW * ties)
        one_count = xp.where(steps > 0, steps, np.inf).min()
        return xp.asarray(False), state[1] + 1, is_flat & (noise > _RESOLVED * one_count)

    # A loop of one turn or none, which a batch skips unless some curve needs it. The top changes from turn to
    # turn only so that XLA does not move the work out of the loop.
    return while_loop(
        lambda state: state[0], look_closer, (xp.asarray(ties >= _TIES), top, xp.asarray(False))
    )[2]


def judged(
    signal: Samples, residuals: Samples, used: Mask, amplitude: Array, height: Array, unit: Any = 1.0
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The misfit, and the status OK, SATURATED or MISFIT.

    The misfit is the rms of the residuals' means over about 32 stretches, beyond white noise's, over the
    amplitude.

    Args:
        signal: As it was recorded.
        residuals: Zero at the samples that are not `used`. They may be padded with zeros.
        used: For each residual.
        amplitude: The fitted one, in the residuals' units.
        height: The range of the fitted curve, in the same units.
        unit: That of the residuals, in the signal's.
    """
    xp = namespace(signal, residuals, used)
    sums, counts = _stretches(residuals, used, by_blocks=True)
    between, white = _variances(residuals, sums, counts)
    misfit = xp.sqrt(xp.maximum(between - white, 0)) / abs(amplitude)

    if len(sums) < _FEWEST_STRETCHES:  # a short record needs finer stretches to tell a misfit from noise
        sums, counts = _stretches(residuals, used, by_blocks=False)
        between, white = _variances(residuals, sums, counts)
    is_large = between - white > (POOR_FIT * height) ** 2
    is_real = (between > _BEYOND_WHITE * white) & (between > _BEYOND_JITTER * _jitter(sums, counts))
    rms = xp.sqrt(residuals @ residuals / counts.sum())
    is_saturated = _is_saturated(signal, used[: len(signal)], xp.sign(amplitude), rms * unit)
    is_saturated &= rms > _NOISELESS * height
    return misfit, first_of((is_saturated, Status.SATURATED), (is_large & is_real, Status.MISFIT))
