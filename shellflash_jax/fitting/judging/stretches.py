"""A record cut into 32 stretches. Noise averages out in a stretch, and a wrong model does not.

Every array has a row for each curve, so a single fit is a batch of one.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...runtime.arrays import Array, compact, namespace

Signals = Float[Array, "curves samples"]
Used = Bool[Array, "curves samples"] | None
ByStretch = Float[Array, "curves stretches"]
Numbers = Float[Array, " curves"]

STRETCHES = 32
# Edges after the flash follow this power, so that the rise fills several stretches of a long record too.
# A higher one would raise more false alarms in slow noise.
_GROWTH = 1.6
# The samples about a stretch's mean tell the white noise, and that takes two.
_SHORTEST = 2
# The jitter leaves out squares beyond 5 variances, and a factor of 1.2 makes up for that tail.
_WILD, _LOST_TAIL, _TRIMMINGS = 5.0, 1.2, 4


def _sums_between(edges: Int[Array, "#curves edges"], values: np.ndarray) -> np.ndarray:
    """Nothing but zeros may follow the last edge."""
    curves, samples = values.shape
    starts = edges[:, :-1]
    sums = np.zeros((curves, starts.shape[1]), values.dtype)
    if len(edges) == 1:
        inside = starts[0].searchsorted(samples)
        np.add.reduceat(values, starts[0, :inside], axis=1, out=sums[:, :inside])
    else:
        starts = (starts + samples * np.arange(curves)[:, None]).ravel()
        inside = starts.searchsorted(values.size)
        np.add.reduceat(values.ravel(), starts[:inside], out=sums.ravel()[:inside])
    # For an empty stretch, `reduceat` gives the next sample.
    if (is_empty := edges[:, 1:] == edges[:, :-1]).any():
        np.copyto(sums, 0, where=is_empty)
    return sums


class Cuts(NamedTuple):
    """Where the stretches begin and end.

    Attributes:
        edges: Counted in used samples. Curves that share their times and use all samples share one row.
        used: None if all samples are.
    """

    edges: Int[Array, "curves edges"]
    used: Used

    @classmethod
    def of(cls, times: Signals, used: Used) -> "Cuts":
        """The baseline is cut evenly. After the flash, the stretches start short and grow."""
        xp = namespace(times, used)
        is_used = np.ones(times.shape, bool) if used is None else used
        samples = is_used.sum(axis=1, keepdims=True)
        early = (is_used & (times < 0)).sum(axis=1, keepdims=True)
        even_length = xp.maximum(samples / STRETCHES, _SHORTEST)
        numbers = np.arange(STRETCHES + 1.0)[None]
        before = xp.minimum(numbers * even_length, early)
        since_flash = xp.maximum(numbers - early / even_length, 0)
        progress = since_flash / xp.maximum(since_flash[:, -1:], 1e-9)
        after = xp.maximum((samples - early) * progress**_GROWTH, _SHORTEST * since_flash)
        return cls(xp.minimum(xp.round(before + after).astype(int), samples), used)

    @classmethod
    def even(cls, counts: Int[Array, "curves 1"]) -> "Cuts":
        """Equal stretches of so many samples, which are all used."""
        xp = namespace(counts)
        length = xp.maximum(counts / STRETCHES, _SHORTEST)
        return cls(xp.minimum(xp.ceil(np.arange(STRETCHES + 1.0)[None] * length).astype(int), counts), None)

    @property
    def counts(self) -> Int[Array, "curves stretches"]:
        return self.edges[:, 1:] - self.edges[:, :-1]

    def packed(self, values: Signals) -> Signals:
        """With the used samples first, and a row for each curve."""
        if self.used is None and len(values) >= len(self.edges):
            return values
        xp = namespace(self, values)
        shape = max(len(values), len(self.edges)), values.shape[1]
        values = xp.broadcast_to(values, shape)
        return values if self.used is None else compact(values, xp.broadcast_to(self.used, shape))

    def sums(self, values: Signals) -> ByStretch:
        xp = namespace(self, values)
        values = self.packed(values)
        if xp is np:
            return _sums_between(self.edges, np.asarray(values))
        if len(self.edges) == 1 and self.used is None:
            is_before = np.arange(values.shape[1])[:, None] < self.edges
            return values @ xp.diff(is_before.astype(values.dtype))
        running = xp.hstack([xp.zeros_like(values[:, :1]), xp.cumsum(values, axis=1)])
        return xp.diff(xp.take_along_axis(running, self.edges, axis=1))


class Stretches(NamedTuple):
    """The residuals' `sums` and `counts` in each stretch, and the sum of all their `squares`.

    Curves that share their cuts share one row of counts.
    """

    sums: ByStretch
    counts: Float[Array, "#curves stretches"]
    squares: Numbers

    @classmethod
    def of(cls, residuals: Signals, cuts: Cuts) -> "Stretches":
        xp = namespace(residuals, cuts)
        if cuts.used is not None:
            residuals = xp.where(cuts.used, residuals, 0)
        sums = cuts.sums(residuals)
        return cls(sums, cuts.counts.astype(sums.dtype), xp.vecdot(residuals, residuals))

    def of_curves(self, places: Any) -> "Stretches":
        counts = self.counts if len(self.counts) == 1 else self.counts[places]
        return Stretches(self.sums[places], counts, self.squares[places])

    @property
    def filled(self) -> Numbers:
        """How many stretches hold a sample."""
        return (self.counts > 0).sum(axis=1)

    @property
    def samples(self) -> Numbers:
        return self.counts.sum(axis=1)

    def per_root_count(self, sums: Float[Array, "curves rows stretches"]) -> Any:
        """In this form, a regression on the stretches is one on their samples."""
        return sums * namespace(self).maximum(self.counts, 1)[:, None] ** -0.5

    @property
    def slow_variance(self) -> Numbers:
        """That of the white noise that would scatter the stretches' means as far."""
        xp = namespace(self)
        return xp.vecdot(self.sums, self.sums / xp.maximum(self.counts, 1)) / self.filled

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


def mean_slope_and_bend(times: Signals, curve: Signals, cuts: Cuts) -> tuple[Any, Any]:
    """The means of f′ and f″ over each stretch, which follow from f and f′ at its two ends."""
    xp = namespace(times, curve, cuts)
    edges = cuts.edges
    end = edges[:, -1:]
    after = xp.maximum(xp.minimum(edges, end - 1), 1)

    def middle_and_step(values: Signals) -> tuple[Any, Any]:
        earlier = xp.take_along_axis(values, after - 1, axis=1)
        later = xp.take_along_axis(values, after, axis=1)
        return (earlier + later) / 2, later - earlier

    time, time_step = middle_and_step(cuts.packed(times))
    level, level_step = middle_and_step(cuts.packed(curve))
    # The first and the last edge are a sample's own, since nothing lies beyond those.
    outward = (edges == end) / 2 - (edges == 0) / 2
    widths = xp.diff(time + outward * time_step)
    widths = xp.where(widths > 0, widths, np.inf)
    return xp.diff(level + outward * level_step) / widths, xp.diff(level_step / time_step) / widths
