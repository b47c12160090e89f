"""A record cut into 32 stretches. Noise averages out in a stretch, and a wrong model does not.

Every array has a row for each curve, so a single fit is a batch of one.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...runtime.arrays import AnyArray, bin_sums, compact, namespace

Signals = Float[AnyArray, "curves samples"]
Used = Bool[AnyArray, "curves samples"] | None
ByStretch = Float[AnyArray, "curves stretches"]
Numbers = Float[AnyArray, " curves"]

STRETCHES = 32
# The jitter leaves out squares beyond 5 variances, and a factor of 1.2 makes up for that tail.
_WILD, _LOST_TAIL, _TRIMMINGS = 5.0, 1.2, 4


def _stretch_of_each(used: Bool[AnyArray, "*curves samples"]) -> Any:
    """Each stretch has an equal share of the used samples, and at least two."""
    xp = namespace(used)
    earlier = xp.maximum(xp.cumsum(used, axis=-1) - 1, 0)
    size = xp.maximum(used.sum(axis=-1, keepdims=True) / STRETCHES, 2)
    return (earlier / size).astype(int)


@functools.lru_cache(8)
def _first_samples(samples: int) -> np.ndarray:
    """Those of the stretches, if all samples are used."""
    return np.flatnonzero(np.diff(_stretch_of_each(np.ones(samples, bool)), prepend=-1))


def stretch_sums(values: Signals, used: Used) -> ByStretch:
    """`used` is None if all samples are."""
    xp = namespace(values, used)
    if used is not None:
        values = xp.where(used, values, 0)
        first_of_curve = STRETCHES * np.arange(len(values))[:, None]
        members = (_stretch_of_each(used) + first_of_curve).ravel()
        return bin_sums(values.ravel(), members, STRETCHES * len(values)).reshape(-1, STRETCHES)
    if xp is np:
        return np.add.reduceat(values, _first_samples(values.shape[1]), axis=1)
    members = _stretch_of_each(np.ones(values.shape[1], bool))
    return values @ np.eye(members[-1] + 1, dtype=values.dtype)[members]


class Stretches(NamedTuple):
    """The residuals' `sums` and `counts` in each stretch, and the sum of all their `squares`."""

    sums: ByStretch
    counts: ByStretch
    squares: Numbers

    @classmethod
    def of(cls, residuals: Signals, used: Used) -> "Stretches":
        xp = namespace(residuals, used)
        if used is None:
            samples = residuals.shape[1]
            counts: Any = np.diff(_first_samples(samples), append=samples).astype(residuals.dtype)[None]
        else:
            counts = stretch_sums(used.astype(residuals.dtype), used)
            residuals = xp.where(used, residuals, 0)
        sums = stretch_sums(residuals, used)
        return cls(sums, xp.broadcast_to(counts, sums.shape), xp.vecdot(residuals, residuals))

    @property
    def filled(self) -> Numbers:
        """How many stretches hold a sample."""
        return (self.counts > 0).sum(axis=1)

    @property
    def samples(self) -> Numbers:
        return self.counts.sum(axis=1)

    def per_root_count(self, sums: Float[AnyArray, "curves rows stretches"]) -> Any:
        """In this form, a regression on the stretches is one on their samples."""
        return sums * namespace(self).maximum(self.counts, 1)[:, None] ** -0.5

    @property
    def slow_variance(self) -> Numbers:
        """That of the white noise that would scatter the stretches' means as far."""
        return (self.sums**2 / namespace(self).maximum(self.counts, 1)).sum(axis=1) / self.filled

    def slow_variance_of(self, inflation: Any) -> Numbers:
        """The most that a noise of variance 1 should leave, if its correlation has this `inflation`."""
        return namespace(self, inflation).minimum(inflation, self.samples / self.filled)

    @property
    def white_variance(self) -> Numbers:
        """That of the samples about their stretch's mean."""
        within = self.squares - self.filled * self.slow_variance
        return within / namespace(self).maximum(self.samples - self.filled, 1)

    @property
    def jitter(self) -> Numbers:
        """The `slow_variance` by second differences.

        A misfit adds little to those, since it is smooth or shows in only a few stretches.
        """
        xp = namespace(self)
        squares = xp.diff(self.per_root_count(self.sums[:, None])[:, 0], 2) ** 2 / 6
        is_filled = self.counts[:, 2:] > 0
        variance = xp.full_like(squares[:, 0], np.inf)
        for _ in range(_TRIMMINGS):
            is_kept = is_filled & (squares <= _WILD * variance[:, None])
            mean_square = xp.where(is_kept, squares, 0).sum(axis=1) / xp.maximum(is_kept.sum(axis=1), 1)
            variance = _LOST_TAIL * mean_square
        return variance

    @property
    def swing(self) -> Numbers:
        """The rms of the stretches' means, beyond white noise's."""
        excess = namespace(self).maximum(self.slow_variance - self.white_variance, 0)
        return (excess * self.filled / self.samples) ** 0.5


def mean_slope_and_bend(times: Signals, curve: Signals, used: Used, counts: ByStretch) -> tuple[Any, Any]:
    """The means of f′ and f″ over each stretch, which follow from f and f′ at its two ends."""
    xp = namespace(times, curve, used, counts)
    times = xp.broadcast_to(times, curve.shape)
    if used is not None:
        times = compact(times, used)
        curve = compact(curve, used)
    ends = xp.cumsum(counts.astype(int), axis=1)
    edges = xp.hstack([xp.zeros_like(ends[:, :1]), ends])
    after = xp.maximum(xp.minimum(edges, ends[:, -1:] - 1), 1)

    def middle_and_step(values: Signals) -> tuple[Any, Any]:
        earlier = xp.take_along_axis(values, after - 1, axis=1)
        later = xp.take_along_axis(values, after, axis=1)
        return (earlier + later) / 2, later - earlier

    time, time_step = middle_and_step(times)
    level, level_step = middle_and_step(curve)
    # The first and the last edge are a sample's own, since nothing lies beyond those.
    outward = (edges == ends[:, -1:]) / 2 - (edges == 0) / 2
    widths = xp.diff(time + outward * time_step)
    widths = xp.where(widths > 0, widths, np.inf)
    return xp.diff(level + outward * level_step) / widths, xp.diff(level_step / time_step) / widths
