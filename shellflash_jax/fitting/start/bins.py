"""A curve in bins that are even in log time, so that a start costs the same for any record."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...runtime.arrays import Array, bin_sums, constant, namespace
from ...runtime.precision import epsilon

# Each bin ends this much later than the one before, in log time.
LOG_STEP = 0.15
# So many follow the flash. The first ends after 2e-5 of the record.
LATER_BINS = 72
# Twice the log likelihood ratio against a constant. Pure noise passes about once in 100,000 curves.
RISE_EVIDENCE = 30


def without_gross_spikes(signal: Float[Array, "*curves samples"], is_used: Any) -> Array:
    """A spike of one or two samples is cut down to twice the range that three samples in a row reach.

    Otherwise its square would outweigh the whole rise. Noise and a true curve stay as they are. `is_used` is
    a mask, or None.
    """
    xp = namespace(signal, is_used)
    in_a_row = True if is_used is None else is_used[..., :-2] & is_used[..., 1:-1] & is_used[..., 2:]
    lowest = xp.minimum(xp.minimum(signal[..., :-2], signal[..., 1:-1]), signal[..., 2:])
    highest = xp.maximum(xp.maximum(signal[..., :-2], signal[..., 1:-1]), signal[..., 2:])
    top = xp.max(lowest, axis=-1, keepdims=True, where=in_a_row, initial=-np.inf)
    bottom = xp.min(highest, axis=-1, keepdims=True, where=in_a_row, initial=np.inf)
    reach = xp.where(top > bottom, 2 * (top - bottom), np.nan)
    cut = xp.minimum(xp.maximum(signal, bottom - reach), top + reach)
    return xp.where((reach > 0) & xp.isfinite(signal), cut, signal)


class LogBins(NamedTuple):
    """Bin 0 holds all before the flash, and the last bin ends with the record.

    `sums` and `squares` are of the signal about its `mean`, in units of its largest excursion, `size`.
    """

    counts: Float[Array, " bins"]
    times: Float[Array, " bins"]
    sums: Float[Array, " bins"]
    squares: Float[Array, ""]
    mean: Float[Array, ""]
    size: Float[Array, ""]
    end: Float[Array, ""]

    @classmethod
    def of(cls, elapsed: Array, signal: Array, is_used: Array, even_bins: int = 0) -> "LogBins":
        """`elapsed` are the times since the flash. So many `even_bins` are added, evenly over the record."""
        xp = namespace(elapsed, signal, is_used)
        later_bins = LATER_BINS + even_bins
        end = xp.where(is_used, elapsed, 0).max()
        is_used = is_used & (without_gross_spikes(signal, is_used) == signal)
        weights = is_used.astype(float)
        signal = xp.where(is_used, signal, 0)
        mean = signal @ weights / weights.sum()
        excursions = xp.where(is_used, signal - mean, 0)
        size = constant(abs(excursions).max())  # any unit would do
        excursions = excursions / size
        shares = xp.fmin(xp.fmax(elapsed / end, 1e-30), 1)
        from_end = xp.ceil(xp.log(shares) / LOG_STEP + even_bins * (shares - 1))
        places = xp.where(elapsed > 0, xp.clip(from_end + later_bins, 1, later_bins), 0).astype(int)
        counts = bin_sums(weights, places, later_bins + 1)
        times = bin_sums(weights * elapsed, places, later_bins + 1) / xp.maximum(counts, 1)
        sums = bin_sums(weights * excursions, places, later_bins + 1)
        return cls(counts, times, sums, excursions**2 @ weights, mean, size, end)

    @property
    def explicable(self) -> Array:
        """The most of the `squares` that any curve on the bins can explain."""
        return (self.sums**2 / namespace(self).maximum(self.counts, 1)).sum()

    def line(self, shape: Float[Array, " bins"]) -> tuple[Array, Array]:
        """The amplitude and offset with which a shape fits best."""
        spread = shape**2 @ self.counts - (shape @ self.counts) ** 2 / self.counts.sum()
        amplitude = self.size * (shape @ self.sums) / spread
        return amplitude, self.mean - amplitude * (shape @ self.counts) / self.counts.sum()

    def is_a_rise(self, explained: Array) -> Bool[Array, ""]:
        """Whether a shape that explains so much of the `squares` is more than noise or rounding."""
        xp = namespace(explained)
        unexplained = xp.maximum(1 - explained / self.squares, 1e-30)
        varies = self.size > 20 * epsilon() * abs(self.mean)
        return varies & (-self.counts.sum() * xp.log(unexplained) > RISE_EVIDENCE)
