"""Whether the curves of a batch stick at the detector's limit."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..runtime.arrays import Array, namespace

Signals = Float[Array, "curves samples"]
Numbers = Float[Array, " curves"]

# So many samples at the very top call for a closer look.
_TIES = 4
# A converter's highest count is also reached by noise, but seldom twice in a row.
_IN_A_ROW = 0.3
# Noise of this many counts or less leaves a plateau flat by itself.
_RESOLVED = 0.8
# Residuals below this share of the rise are rounding, and such a curve ends in equal samples by nature.
_NOISELESS = 1e-4


def _is_flat(signal: Signals, is_top: Any, used: Any, noise: Numbers) -> Bool[Array, " curves"]:
    xp = namespace(signal)
    repeats = (is_top[:, 1:] & is_top[:, :-1]).sum(axis=1)
    is_plateau = (repeats >= _TIES - 1) & (repeats >= _IN_A_ROW * is_top.sum(axis=1))
    steps = abs(xp.diff(signal))
    one_count = xp.where((steps > 0) & used[:, 1:] & used[:, :-1], steps, np.inf).min(axis=1)
    return is_plateau & (noise > _RESOLVED * one_count)


def rise_height(fitted: Any, used: Any, amplitude: Any) -> Float[Array, "*curves"]:
    """The range of the fitted curve. The brief peak near a heated face does not count."""
    xp = namespace(fitted, used)
    where = True if used is None else used
    highest = xp.max(fitted, axis=-1, where=where, initial=-np.inf)
    lowest = xp.min(fitted, axis=-1, where=where, initial=np.inf)
    return xp.minimum(highest - lowest, abs(amplitude))


def is_saturated(
    signal: Signals,
    used: Bool[Array, "curves samples"] | None,
    amplitude: Numbers,
    noise: Numbers,
    height: Numbers,
) -> Bool[Array, " curves"]:
    """Whether samples in a row equal the highest one, though the `noise` (rms) should keep them apart."""
    xp = namespace(signal, used, amplitude)
    if xp is not np or (amplitude < 0).any():
        signal = signal * xp.sign(amplitude)[:, None]
    upright = signal if used is None else xp.where(used, signal, -np.inf)
    is_top = upright == upright.max(axis=1, keepdims=True)
    used = xp.broadcast_to(True, signal.shape) if used is None else used
    is_noisy = noise > _NOISELESS * height
    if xp is not np:
        return is_noisy & _is_flat(signal, is_top, used, noise)
    found = np.zeros(len(signal), bool)
    ties = np.bincount(np.flatnonzero(is_top) // signal.shape[1], minlength=len(signal))
    tied = np.flatnonzero(is_noisy & (ties >= _TIES))
    found[tied] = _is_flat(signal[tied], is_top[tied], used[tied], noise[tied])
    return found
