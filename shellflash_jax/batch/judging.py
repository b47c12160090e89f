"""A chunk's optima put to the tests of `fit`, on all their samples, and written as rows of the result."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..fitting.judging.agreement import Agreement, Conflicts
from ..fitting.judging.goodness import Shapes, missing_shapes
from ..fitting.judging.statements import is_against_bound, is_against_prior
from ..fitting.judging.stretches import Cuts, Stretches
from ..fitting.judging.verdict import verdict
from ..fitting.search.coordinates import Coordinates
from ..fitting.search.matrices import solve_each
from ..fitting.status import Status, first_of
from ..noise.estimation import haar_energies, noises_of
from ..physics.model import FlashModel
from ..runtime.arrays import Array, compact, namespace
from .projection import Centred, Projected, in_pieces_of
from .rows import BatchRow
from .samples import Flags, Numbers, Samples
from .saturation import is_saturated, rise_height
from .search.levenberg_marquardt import Columns, Layout, Matrices, Projection, Targets, Vectors, pulls
from .table.basis import Coefficients
from .table.tile import Tile


class Optima(NamedTuple):
    """Each curve's, with the curves along the last axis.

    Attributes:
        point: The optimum.
        fitted: The curve's coordinates there.
        jacobian: Their derivatives by the free parameters.
        inverse: That of the normal matrix, with the priors.
        targets: Those that led there.
    """

    point: Columns
    fitted: Projection
    jacobian: Vectors
    inverse: Matrices
    targets: Targets

    @property
    def gradient(self) -> Columns:
        """That of half the squares, without the priors."""
        return namespace(self).einsum("isc,sc->ic", self.jacobian, self.fitted - self.targets.projection)

    def released(self) -> Projection:
        """The fitted coordinates after the linear step that the signal alone asks for."""
        xp = namespace(self)
        normal = xp.einsum("isc,jsc->ijc", self.jacobian, self.jacobian)
        step = solve_each(normal, self.gradient[:, None])[:, 0]
        return self.fitted - xp.einsum("isc,ic->sc", self.jacobian, step)


class _Examined(NamedTuple):
    """What the one pass over the residuals finds.

    Attributes:
        stretches: As the test of a fit takes them.
        plain: Equal stretches of the residuals as they are.
        energies: Haar's, or None if the noise is given.
        height: Of the rise.
        is_saturated: Whether the signal sticks at its top.
    """

    stretches: Stretches
    plain: Stretches
    energies: Any
    height: Numbers
    is_saturated: Flags


def _examined(curves: Projected, fitted: Coefficients, amplitude: Numbers) -> _Examined:
    xp = namespace(fitted)
    sampling, stated = curves.sampling, curves.sampling.stated
    is_masked = curves.centred.used is not None
    counts = curves.counts[:, None] if is_masked else curves.counts[:1, None]
    growing = curves.cuts
    even = Cuts.even(counts)

    def of_some(centred: Centred, fitted: Coefficients, amplitude: Numbers, counts: Any, *edges: Any) -> Any:
        used = centred.used
        curve = curves.basis.signal_of(fitted, centred.in_pieces)
        height = rise_height(curve, used, amplitude)
        residuals = centred.residuals(curve)

        def packed(values: Any) -> Any:
            return values if used is None else compact(values, used)

        tested = plain = packed(sampling.weighted(residuals))
        if stated is not None:
            tested = packed(sampling.drawn_in(residuals, used) * stated.factors[None].astype(np.float32))
        elif sampling.options.loss is not None:
            tested = packed(sampling.weighted(sampling.drawn_in(residuals, used)))
        of_tested, of_plain = (
            (Cuts(own, None).sums(values), xp.vecdot(values, values))
            for own, values in zip(edges, (tested, plain), strict=True)
        )
        energies = haar_energies(tested, counts if is_masked else None) if stated is None else None
        is_stuck = is_saturated(centred.signal, used, amplitude, xp.sqrt(of_plain[1] / counts[:, 0]), height)
        return of_tested, of_plain, energies, height, is_stuck

    rows = curves.as_kept(fitted), amplitude, counts, growing.edges, even.edges
    of_tested, of_plain, *others = curves.map(of_some, *rows)
    return _Examined(
        Stretches(of_tested[0], growing.counts.astype(np.float32), of_tested[1]),
        Stretches(of_plain[0], even.counts.astype(np.float32), of_plain[1]),
        *others,
    )


class Residuals(NamedTuple):
    """What the residuals say of each optimum.

    Attributes:
        examined: Their sums.
        fitted: The coordinates of the curve about which they were taken.
        variances: Those of the free parameters.
        unit: The variance of the white noise that would leave the result as uncertain. It is 1 of χ².
    """

    examined: _Examined
    fitted: Coefficients
    variances: Float[Array, "curves free"]
    unit: Numbers

    @classmethod
    def of(cls, curves: Projected, layout: Layout, optima: Optima) -> "Residuals":
        xp = namespace(optima.point)
        sampling = curves.sampling
        fitted = (optima.released() if sampling.options.is_constrained else optima.fitted).T
        examined = _examined(curves, fitted, optima.point[len(layout.degrees)])
        noise = None
        if examined.energies is not None:
            counts = curves.counts[:1, None] if curves.centred.used is None else curves.counts[:, None]
            length = curves.centred.signal.shape[1]
            noise = noises_of(examined.energies, examined.stretches.squares, counts, length, len(layout.free))

        influence = xp.einsum("ijc,jsc->isc", optima.inverse, optima.jacobian)
        variances = curves.variances(influence.transpose(2, 0, 1).copy(), noise)
        unit = variances[:, layout.result] / (influence[layout.result] ** 2).sum(axis=0)
        if layout.priors is not None:
            stiffness = optima.targets.variance[None] * pulls(layout, optima.point)[1]
            variances = variances + ((optima.inverse * stiffness[None]) ** 2).sum(axis=1).T
        return cls(examined, fitted, variances, unit)


def _shapes(curves: Projected, vectors: Any, offsets: Numbers) -> Shapes:
    """`vectors` are the coordinates of the fitted curve, and then of its derivatives."""
    xp = namespace(vectors)
    basis, sampling = curves.basis, curves.sampling
    factors = sampling.factors if sampling.stated is None else sampling.stated.factors
    if factors is None:
        factors = xp.ones(curves.centred.signal.shape[1])

    def of_some(samples: Samples, vectors: Any, offsets: Numbers) -> Shapes:
        in_pieces = in_pieces_of(basis, samples)
        cuts = Cuts.of(samples.times, samples.used)
        if sampling.is_shared:
            columns = vectors[:, 1:] @ cuts.sums(basis.shapes * factors[None])
        else:
            signals = (basis.signal_of(row, in_pieces) for row in vectors.swapaxes(0, 1)[1:])
            columns = xp.stack([cuts.sums(signal * factors[None]) for signal in signals], axis=1)
        rise = basis.signal_of(vectors[:, 0], in_pieces) - offsets[:, None]
        return Shapes(columns, missing_shapes(samples.times, rise, cuts, factors))

    return curves.map_afresh(of_some, curves.coefficients(vectors), offsets)


def _agreement(curves: Projected, layout: Layout, optima: Optima, residuals: Residuals) -> Any:
    """The status. Only the few curves that need the test are read again."""
    xp = namespace(optima.point)
    result_first = np.argsort(np.arange(len(layout.free)) != layout.result, kind="stable")
    offsets = optima.point[layout.coordinates.names.index("offset")]

    def shapes_of(places: Any) -> Shapes:
        columns = optima.jacobian[:, :, places][result_first].transpose(2, 0, 1)
        vectors = xp.concatenate([residuals.fitted[places][:, None], columns], axis=1)
        return _shapes(curves.part(places), vectors, offsets[places])

    stretches = residuals.examined.stretches
    return Agreement.of(stretches, shapes_of, curves.sampling.stated, len(layout.free)).status


def _conflicts(layout: Layout, optima: Optima, deviations: Any) -> list[tuple[Any, Status]]:
    if layout.priors is None and layout.stated_ends is None:
        return []
    xp = namespace(optima)
    priors = bounds = xp.zeros(deviations.shape, bool)
    gradient, variance = optima.gradient, optima.targets.variance[None]
    if layout.priors is not None:
        distances, slopes = pulls(layout, optima.point)
        following = xp.einsum("iic->ic", optima.inverse) * variance * slopes**2
        priors = is_against_prior(distances.T, deviations * slopes.T, following.T)
        gradient = gradient + variance * slopes * distances
    if layout.stated_ends is not None:
        step = -xp.einsum("ijc,jc->ci", optima.inverse, gradient)
        is_result = np.arange(len(layout.free))[None] == layout.result
        point = optima.point[np.array(layout.free)].T
        bounds = is_against_bound(point, layout.stated_ends[:, None], step, deviations, is_result)
    return Conflicts(priors, bounds).cases


def _mean_times(tile: Tile, point: Columns) -> Numbers:
    """Roughly the wall's (s)."""
    lower, upper = tile.ends[:, 0]
    first, last = tile.log_mean_times
    return namespace(point).exp(first + (last - first) * (point[0] - lower) / (upper - lower))


@jax.numpy_rank_promotion("allow")  # coordinates are written for one point
def judged_rows(
    curves: Projected, tile: Tile, layout: Layout, model: FlashModel, optima: Optima, residuals: Residuals
) -> BatchRow:
    """`model` is the lattice's origin."""
    xp = namespace(optima)
    options, stated = curves.sampling.options, curves.sampling.stated
    examined = residuals.examined
    coordinates, point = layout.coordinates, optima.point.T
    deviations = xp.sqrt(residuals.variances)
    places = np.array([coordinates.names.index(name) for name in options.free])
    order = np.array([layout.free.index(place) for place in places])
    values = coordinates.values(point)
    parameters = values[:, places]
    uncertainties = deviations[:, order] * abs(coordinates.slopes(point))[:, places]

    # What is too uncertain is judged on the curve's own scales, as a single fit judges it.
    amplitudes = values[:, coordinates.names.index("amplitude")]
    own = Coordinates.around(
        model.replace(amplitude=amplitudes), options.free, examined.height, _mean_times(tile, optima.point)
    )
    own_point = own.unbounded(parameters)
    is_undetermined = own.too_wide(own_point, uncertainties / abs(own.slopes(own_point))).any(axis=1)

    value = xp.broadcast_to(getattr(model, model.unknown), amplitudes.shape)
    uncertainty = xp.zeros(len(amplitudes))
    if model.unknown in coordinates.names:
        value = values[:, coordinates.names.index(model.unknown)]
    if model.unknown in options.free:
        uncertainty = uncertainties[:, options.free.index(model.unknown)]
    of_residuals = first_of(
        (examined.is_saturated, Status.SATURATED),
        *_conflicts(layout, optima, deviations),
        (np.True_, _agreement(curves, layout, optima, residuals)),
    )
    fields = verdict(
        model,
        value,
        uncertainty,
        (is_undetermined, Status.UNDETERMINED),
        bad_input=xp.zeros((), np.int32),
        of_residuals=of_residuals,
    )
    nothing = xp.full(len(amplitudes), np.nan)
    stretches = examined.stretches
    chi_square = nothing
    if stated is not None:
        chi_square = stated.reduced_chi_square(stretches.squares, stretches.samples, len(layout.free))
    is_at_end = xp.stack([point <= tile.ends[0], point >= tile.ends[1]])
    return BatchRow(
        value=fields["value"],
        uncertainty=fields["uncertainty"],
        status=fields["status"],
        parameters=parameters,
        uncertainties=uncertainties,
        misfit=examined.plain.swing / abs(optima.point[len(layout.degrees)]),
        reduced_chi_square=chi_square,
        rival=nothing,
        is_at_bound=(is_at_end & ~tile.is_open[:, None]).any(axis=0)[:, places],
    )
