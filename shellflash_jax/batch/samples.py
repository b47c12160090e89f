"""All that a batch does at every sample: it projects the signals, and judges the residuals.

Each function takes the `Samples` of some curves, and arrays with a row for each of those.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..fitting.judging.agreement import Agreement
from ..fitting.judging.goodness import Shapes, missing_shapes
from ..fitting.judging.stretches import Cuts, Stretches
from ..fitting.problem import FitProblem
from ..fitting.search.robust_losses import pulling
from ..fitting.start.bins import without_gross_spikes
from ..fitting.status import MIN_SAMPLES
from ..noise.estimation import estimate_noises
from ..physics.thermogram import Thermogram
from ..runtime.arrays import AnyArray, namespace
from .basis import Basis, LooseBasis, Projection, SharedBasis, Signals, Vectors
from .saturation import is_saturated, rise_height

Numbers = Float[AnyArray, " curves"]
Flags = Bool[AnyArray, " curves"]

# NumPy takes so many numbers at a time, so that its working arrays stay in the processor's cache.
_SLICE = 1_024_000
# A difference of two sums of squares is lost in their rounding below this share of them.
_ROUNDING = 1e-14


class Samples(NamedTuple):
    """Signals at the samples of their `basis`. `problem` gives the options of the fit."""

    problem: FitProblem
    basis: Basis
    signal: Signals
    has_usable_times: Flags

    @property
    def count(self) -> Any:
        return self.signal.shape[1] if self.basis.used is None else self.basis.used.sum(axis=1)

    def weighted(self, values: Signals) -> Signals:
        factors = self.basis.factors
        return values if factors is None else values * factors[None].astype(values.dtype)

    def residuals(self, fitted: Signals) -> Signals:
        """Single precision serves for those, and halves what is read."""
        if namespace(fitted) is np:
            return np.subtract(self.signal, fitted, out=np.empty(fitted.shape, np.float32))
        return (self.signal - fitted).astype(np.float32)

    def pulling(self, residuals: Signals) -> Signals:
        """ψ(r)/mean ψ′(r). A robust fit moves like a plain one with these residuals."""
        if self.problem.loss is None:
            return residuals
        return residuals * pulling(self.weighted(residuals), self.basis.used, self.problem.loss)


class Chunk(NamedTuple):
    """The curves of one search. Once their own bases are known, `factors` are those of `OwnBases`."""

    problem: FitProblem
    basis: SharedBasis | LooseBasis
    curves: Thermogram
    factors: Float[AnyArray, "curves shapes shapes"] | None = None

    @property
    def samples(self) -> Samples:
        curves = self.curves
        xp = namespace(curves)
        if isinstance(self.basis, SharedBasis):
            signal = self.basis.samples_of(curves)
            return Samples(self.problem, self.basis, signal, xp.ones(len(signal), bool))
        with jax.numpy_rank_promotion("allow"):  # the options' masks are those of one curve
            curves = self.problem.replace(curve=curves).restricted
        basis = self.basis.for_curves(curves, self.factors)
        times = xp.broadcast_to(curves.times, curves.signal.shape)
        # A curve with other times is left to `fit`, which names the fault.
        is_usable = (xp.broadcast_to(curves.used, times.shape) & (times > 0)).sum(
            axis=1
        ) >= MIN_SAMPLES + basis.shapes.shape[2]
        if (knots := self.basis.knots) is not None:
            is_usable &= (xp.diff(times) > 0).all(axis=1)
            is_usable &= (times[:, 0] >= knots.first) & (times[:, -1] <= knots.last)
        return Samples(self.problem, basis, xp.asarray(curves.signal, float), is_usable)

    def of_curves(self, rows: Any) -> "Chunk":
        curves = jax.tree.map(lambda array: array[rows] if array.ndim == 2 else array, self.curves)
        return self._replace(curves=curves, factors=None if self.factors is None else self.factors[rows])

    def map(self, function: Callable, *rows: Any) -> Any:
        """`function(samples, *rows)` for all curves."""
        if namespace(self.curves) is not np:
            return function(self.samples, *rows)
        curves, samples = self.curves.signal.shape
        numbers = samples if isinstance(self.basis, SharedBasis) else samples * self.basis.shapes.shape[1]
        size = max(_SLICE // numbers, 1)
        results = []
        for start in range(0, curves, size):
            part = slice(start, start + size)
            results.append(function(self.of_curves(part).samples, *(array[part] for array in rows)))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


class Projected(NamedTuple):
    """Each signal in its basis.

    Attributes:
        projection: Its coordinates.
        beyond: The squares that no shape explains.
        variance: That of one sample. It is finite only if the signal is.
        has_usable_times: Whether the table holds the curve's times.
        factors: Those of `OwnBases`, or None.
    """

    projection: Projection
    beyond: Numbers
    variance: Numbers
    has_usable_times: Flags
    factors: Any


def projected(samples: Samples) -> Projected:
    xp = namespace(samples.signal)
    problem, basis, signal, has_usable_times = samples
    if problem.loss is not None:
        signal = without_gross_spikes(signal, basis.used)
    projection = basis.project(signal)
    weighted = samples.weighted(signal)
    total = xp.vecdot(weighted, weighted)
    beyond = total - xp.vecdot(projection, projection)
    variance = xp.maximum(beyond, _ROUNDING * total) / xp.maximum(samples.count - projection.shape[1], 1)
    if problem.follows_noise and problem.noise is not None:
        variance = 0 * total + (problem.noise.sigma**2).mean()
    factors = None if isinstance(basis, SharedBasis) else basis.factor
    return Projected(projection, beyond, variance, has_usable_times, factors)


def pulled(samples: Samples, fitted: Projection) -> tuple[Projection, Numbers]:
    """The coordinates towards which a robust loss pulls the `fitted` ones, and the variance of that pull."""
    pull = samples.pulling(samples.residuals(samples.basis.signal_of(fitted)))
    variance = namespace(pull).vecdot(pull, pull).astype(float) / samples.count
    return fitted + samples.basis.project(pull), variance


class Fits(NamedTuple):
    """The curves' optima in their basis.

    Attributes:
        fitted: The coordinates about which the noise is taken.
        columns: Their derivatives by the free parameters, the result's first.
        influence: How the free parameters move with the signal's coordinates.
        amplitude: The model's.
        offset: Likewise.
    """

    fitted: Projection
    columns: Vectors
    influence: Vectors
    amplitude: Numbers
    offset: Numbers


class Examined(NamedTuple):
    """What the residuals show.

    Attributes:
        variances: Those that the noise leaves in the free parameters.
        used: How many samples are.
        height: Of the rise.
        swing: Over equal stretches.
        stretches: As the test of a fit takes them.
        is_saturated: Whether the signal sticks at its top.
    """

    variances: Float[AnyArray, "curves free"]
    used: Numbers
    height: Numbers
    swing: Numbers
    stretches: Stretches
    is_saturated: Flags


def examined(samples: Samples, *rows: Any) -> Examined:
    """`rows` are those of `Fits`."""
    fits = Fits(*rows)
    xp = namespace(fits)
    problem, basis, signal, _ = samples
    curve = basis.signal_of(fits.fitted)
    height = rise_height(curve, basis.used, fits.amplitude)
    residuals = samples.residuals(curve)
    drawn_in = samples.pulling(residuals)
    noise = problem.noise
    if basis.stated is None:
        tested = samples.weighted(drawn_in)
        noise = estimate_noises(tested, basis.used, fits.influence.shape[1])
    else:
        tested = drawn_in * basis.stated.factors[None].astype(np.float32)
    even = Stretches.of(samples.weighted(residuals), Cuts.even(signal.shape[1], basis.used))
    rms = xp.sqrt(even.squares / samples.count)
    return Examined(
        variances=basis.variances(fits.influence, noise, is_given=problem.noise is not None),  # type: ignore[arg-type]
        used=xp.broadcast_to(samples.count, height.shape),
        height=height,
        swing=even.swing,
        stretches=Stretches.of(tested, Cuts.of(basis.times, basis.used)),
        is_saturated=is_saturated(signal, basis.used, fits.amplitude, rms, height),
    )


def _shapes(samples: Samples, *rows: Any) -> Shapes:
    fits = Fits(*rows)
    basis = samples.basis
    rise = basis.signal_of(fits.fitted) - fits.offset[:, None]
    factors = basis.factors if basis.stated is None else basis.stated.factors
    if factors is None:
        factors = namespace(rise).ones(rise.shape[1])
    cuts = Cuts.of(basis.times, basis.used)
    columns = basis.stretch_sums(fits.columns, factors, cuts)
    return Shapes(columns, missing_shapes(basis.times, rise, cuts, factors))


def agreement(chunk: Chunk, fits: Fits, stretches: Stretches) -> tuple[Int[AnyArray, " curves"], Numbers]:
    """The status and the reduced χ². Only the few curves that need the test are read again."""

    def shapes_of(rows: Any) -> Shapes:
        return chunk.of_curves(rows).map(_shapes, *(part[rows] for part in fits))

    stated = chunk.basis.stated
    parameters = fits.columns.shape[1]
    status = Agreement.of(stretches, shapes_of, stated, parameters).status
    if stated is None:
        return status, np.nan * stretches.squares
    return status, stated.reduced_chi_square(stretches.squares, stretches.samples, parameters)
