"""The samples of a batch's curves, read a few curves at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..fitting.dispatch import split_batch
from ..fitting.judging.statements import StatedNoise
from ..fitting.problem import FitProblem
from ..fitting.search.robust_losses import pulling
from ..fitting.start.bins import without_gross_spikes
from ..runtime.arrays import Array, namespace
from ..runtime.chunks import Chunk

Signals = Float[Array, "curves samples"]
Used = Bool[Array, "curves samples"] | None
Numbers = Float[Array, " curves"]
Flags = Bool[Array, " curves"]

# A core takes up to so many curves and samples in one search, which spreads NumPy's cost for each call.
_CURVES_IN_A_CHUNK, _SAMPLES_IN_A_CHUNK = 4096, 3_600_000
# It reads so many samples at a time. More would leave the processor's cache, and on fewer the threads would
# wait for each other.
_SAMPLES_IN_A_SLICE = 520_000
# So many samples show roughly where a signal lies.
_SAMPLES_FOR_THE_RANGE = 16


def curves_for_a_core(samples: int) -> int:
    return max(min(_CURVES_IN_A_CHUNK, _SAMPLES_IN_A_CHUNK // samples), 1)


def in_slices(function: Callable[[slice], Any], curves: int, samples: int) -> Any:
    """In NumPy, `function(some curves)` for all of them. Its arrays have a row for each."""
    size = max(_SAMPLES_IN_A_SLICE // samples, 1)
    if curves <= size:
        return function(slice(None))
    whole: list[np.ndarray] = []
    for start in range(0, curves, size):
        some = slice(start, start + size)
        parts, structure = jax.tree.flatten(function(some))
        whole = whole or [np.empty((curves, *part.shape[1:]), part.dtype) for part in parts]
        for array, part in zip(whole, parts, strict=True):
            array[some] = part
    return jax.tree.unflatten(structure, whole)


class Samples(NamedTuple):
    """Some curves' signals, which are zero where they are not used.

    Attributes:
        signal: In floats.
        times: One row for all, or one for each.
        used: None if all samples are.
    """

    signal: Signals
    times: Signals
    used: Used

    @property
    def counts(self) -> Int[Array, " curves"]:
        if self.used is None:
            return namespace(self.signal).full(len(self.signal), self.signal.shape[1])
        return self.used.sum(axis=1, dtype=np.int32)

    def centred(self) -> tuple["Samples", Numbers]:
        """Less a level within each signal's range, and that level. An offset then costs no digits."""
        if self.used is None:
            level = self.signal[:, :: max(self.signal.shape[1] // _SAMPLES_FOR_THE_RANGE, 1)].mean(axis=1)
        else:
            level = self.signal.sum(axis=1) / self.counts
        return self.less(level), level

    def less(self, level: Numbers) -> "Samples":
        signal = self.signal - level[:, None]
        if self.used is not None:
            signal *= self.used
        return self._replace(signal=signal)

    def without_spikes(self) -> "Samples":
        """Under a robust loss, a gross spike must not decide where the search begins."""
        if namespace(self.signal) is not np or self.used is not None:
            return self._replace(signal=without_gross_spikes(self.signal, self.used))
        suspects = np.flatnonzero(_may_have_gross_spikes(np.asarray(self.signal)))
        if not len(suspects):
            return self
        signal = self.signal.copy()
        signal[suspects] = without_gross_spikes(signal[suspects], None)
        return self._replace(signal=signal)


def _may_have_gross_spikes(signal: Float[np.ndarray, "curves samples"]) -> Bool[np.ndarray, " curves"]:
    """A few runs of three samples reach no farther than all of them, so they miss no spike."""
    firsts = np.geomspace(1, signal.shape[1] - 2, _SAMPLES_FOR_THE_RANGE).astype(int) - 1
    runs = signal.T[firsts[None] + np.arange(3)[:, None]]
    top = runs.min(axis=0).max(axis=0)
    bottom = runs.max(axis=0).min(axis=0)
    reach = 2 * (top - bottom)
    return (signal.max(axis=1) > top + reach) | (signal.min(axis=1) < bottom - reach)


class Sampling(NamedTuple):
    """What the curves of a batch have in common: times, mask, weights and noise.

    Attributes:
        options: The problem without its model, and without what differs between its curves.
        is_shared: Whether all curves have the same times and the same mask.
        places: The samples that such curves use, or None for all. No others are read.
        factors: The roots of the weights at the samples that are read, or None.
        stated: The given noise at those, or None.
    """

    options: FitProblem
    is_shared: bool
    places: Int[Array, " samples"] | None
    factors: Float[Array, " samples"] | None
    stated: StatedNoise | None

    @classmethod
    def of(cls, problem: FitProblem) -> "Sampling":
        curve = problem.curve
        samples = curve.signal.shape[1]
        is_shared = curve.times.ndim == 1 and (curve.mask is None or curve.mask.ndim == 1)
        used: Any = np.ones(samples, bool)
        if is_shared:
            used = problem.replace(curve=curve.replace(signal=np.zeros(samples))).restricted.used
        factors = stated = None
        if problem.weights is not None:
            weights = np.asarray(problem.weights, float)[used]
            factors = np.sqrt(weights / weights[weights > 0].mean())
        if problem.noise is not None:
            stated = StatedNoise.of(problem.noise, used)
            stated = stated._replace(factors=stated.factors[used])
        options = split_batch(problem)[1].replace(model=None, solver=None, regressors=None)
        return cls(options, is_shared, None if used.all() else np.flatnonzero(used), factors, stated)

    def _at_places(self, values: Any) -> Any:
        xp = namespace(values)
        values = xp.atleast_2d(values)
        return xp.asarray(values if self.places is None else xp.take(values, self.places, axis=1), float)

    @property
    def shared_times(self) -> Float[Array, " samples"]:
        """Those of the samples that are read."""
        return self._at_places(self.options.curve.times)[0]

    def read(self, chunk: Chunk) -> Samples:
        curves = chunk.read()
        common = self.options.curve
        if self.is_shared:
            return Samples(self._at_places(curves.signal), self.shared_times[None], None)
        with jax.numpy_rank_promotion("allow"):  # the options' masks are those of one curve
            curves = self.options.replace(curve=eqx.combine(curves, common)).restricted
        signal = self._at_places(curves.signal)
        used = None if curves.mask is None else namespace(signal).broadcast_to(curves.mask, signal.shape)
        return Samples(signal, self._at_places(curves.times), used)

    def map(self, function: Callable, chunk: Chunk, *rows: Any) -> Any:
        """`function(samples, *rows)` for all curves of the chunk. `rows` are arrays with one for each."""
        if chunk.rows is None:
            return function(self.read(chunk), *rows)

        def of_some(some: slice) -> Any:
            return function(self.read(chunk.part(some)), *(array[some] for array in rows))

        return in_slices(of_some, len(chunk.rows), chunk.arrays.signal.shape[1])

    def tamed(self, samples: Samples) -> Samples:
        return samples if self.options.loss is None else samples.without_spikes()

    def weighted(self, values: Signals, power: int = 1) -> Signals:
        """Times this `power` of the roots of the weights."""
        return values if self.factors is None else values * (self.factors[None] ** power).astype(values.dtype)

    def weights(self, samples: Samples) -> Float[Array, "#curves samples"]:
        if samples.used is not None:
            return self.weighted(samples.used.astype(float), 2)
        return self.weighted(namespace(samples.signal).ones(samples.times.shape), 2)

    def drawn_in(self, residuals: Signals, used: Used) -> Signals:
        """ψ(r)/mean ψ′(r). A robust fit moves like a plain one with these residuals."""
        if self.options.loss is None:
            return residuals
        return residuals * pulling(self.weighted(residuals), used, self.options.loss)
