"""One tile's table: the rise as a Chebyshev series in the axes, whose coefficients are vectors in a basis."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...runtime.arrays import Array
from ...runtime.devices import uses_accelerators
from ..samples import Numbers
from . import series
from .basis import Basis
from .lattice import Lattice, Place

# The table's error may move an estimate by this share of its standard uncertainty, if all of it counts.
_ALLOWED_ERROR = 0.08
_CHECKED_POINTS = 12
# A shape is dropped, or a piece of time, if that adds less than this share of the series' own error.
_NEGLIGIBLE = 0.5
# Few curves need a smaller error than this. Those that do get a halved tile, which is so much stricter.
_FINE_ENOUGH, _STRICTER_IF_HALVED = 4e-6, 10.0
_MOST_SHAPES = 48
# On an accelerator each size of a basis is a program, so zeros fill it up to a multiple of this.
_SHAPES_IN_A_PROGRAM = 28
# A tile is halved along each axis whose error is at least this share of the largest.
_COMPARABLE = 0.2
# An axis's error is measured at this position along the others.
_OFF_CENTRE = 0.5
# The solver's own roughness leaves every table this error.
_LEAST_ERROR = 1e-8


class Tile(NamedTuple):
    """A table of the curves within a box.

    Attributes:
        basis: The shapes.
        size: How many of those are not zero.
        constant: The coefficients of a signal of 1.
        ends: Each parameter's least and greatest value. Beyond the axes, those are the user's bounds.
        is_open: For each end, whether another tile goes on from there.
        series: Of the rise's slope along each free axis, of the rise, and of each baseline.
        log_mean_times: Of the wall, at both ends of the first axis.
        error: The rms distance from the true rise, at the worst of the points that were checked.
        least_error: What no halving of the tile would lessen.
    """

    basis: Basis
    size: Int[Array, ""]
    constant: Float[Array, " shapes"]
    ends: Float[Array, "2 parameters"]
    is_open: Bool[Array, "2 parameters"]
    series: Float[Array, "rows shapes terms"]
    log_mean_times: Float[Array, " 2"]
    error: Float[Array, ""]
    least_error: Float[Array, ""]


def allowed_table_error(variance: Numbers, counts: Any, amplitude: Numbers) -> Numbers:
    """At the worst, a table moves an estimate by its whole error over the noise of one sample."""
    return _ALLOWED_ERROR * (variance / counts) ** 0.5 / abs(amplitude)


def solves_for_a_tile(degrees: series.Degrees) -> int:
    return len(series.orders(degrees)) + _CHECKED_POINTS


def tile_at(lattice: Lattice, place: Place) -> Tile:
    is_padded = uses_accelerators()
    return lattice.cache.get((is_padded, *place.key), lambda: _tabulated(lattice, place, is_padded))


def _shapes_of(curves: np.ndarray, tolerance: float) -> np.ndarray:
    """Orthonormal rows that span each curve to within an rms of `tolerance`."""
    weights, sizes, shapes = np.linalg.svd(curves, full_matrices=False)
    is_needed = abs(weights * sizes).max(axis=0) > tolerance * curves.shape[1] ** 0.5
    return shapes[: np.clip(is_needed.sum(), 1, _MOST_SHAPES)]


def _tabulated(lattice: Lattice, place: Place, is_padded: bool) -> Tile:
    grid, degrees = lattice.grid, lattice.degrees
    axes = len(degrees)
    lower, upper = lattice.ends(place)

    def rises_at(positions: np.ndarray, times: np.ndarray) -> np.ndarray:
        return lattice.rises(lower + (upper - lower) * (positions.T + 1) / 2, times)

    nodes, to_series = series.nodes(degrees)
    at_nodes = rises_at(nodes, grid.times)
    whole = to_series @ at_nodes
    checked = series.random_positions(axes, _CHECKED_POINTS)
    true = rises_at(checked, grid.checks)
    tabulated = np.asarray(series.terms_at(checked, degrees)).T @ whole
    of_series = grid.error(grid.at(tabulated, grid.checks) - true)
    tolerance = _NEGLIGIBLE * max(of_series, _FINE_ENOUGH / _STRICTER_IF_HALVED ** place.levels.sum())

    shapes = _shapes_of(at_nodes, tolerance)
    pieces = grid.fewest_pieces(tabulated, 0.0 if is_padded else tolerance)
    baselines = grid.baselines(lattice.origin, lattice.baselines, grid.times)
    linear = len(lattice.is_free) - axes - 1
    size = linear + len(shapes)
    padded_size = size + -size % _SHAPES_IN_A_PROGRAM if is_padded else 0
    basis, coefficients = grid.basis(np.vstack([baselines, shapes]), len(baselines), pieces, padded_size)

    of_rise = whole @ shapes.T @ coefficients[linear:]
    slopes = [
        series.slope(of_rise, degrees, axis) * 2 / (upper - lower)[axis]
        for axis in np.flatnonzero(lattice.is_free[:axes]).tolist()
    ]
    # A baseline is the same all over the tile, so its series has only the first term.
    of_baselines = np.eye(len(of_rise), 1)[None] * coefficients[:linear, None]

    in_basis = tabulated @ shapes.T @ shapes
    if pieces is None:
        at_checks = grid.at(in_basis, grid.checks)
    else:
        at_checks = pieces.at(grid.at(in_basis, pieces.times()), grid.checks)
    # `fit` meets the model's rounding too, which counts in single precision.
    error = max(grid.error(at_checks - true) - lattice.problem.solver.roughness, 0.0)
    of_pieces = 0.0
    if grid.checks is not grid.times:
        of_pieces = grid.error(grid.at(rises_at(checked[:, :1], grid.times), grid.checks) - true[:1])
    bounds = np.array([lattice.lower, lattice.upper])
    ends = np.hstack([[lower, upper], bounds[:, axes:]])
    return Tile(
        basis=basis,
        size=np.asarray(size),
        constant=coefficients[lattice.baselines.index("offset")],
        ends=ends,
        is_open=ends != bounds,
        series=np.ascontiguousarray(np.array([*slopes, of_rise, *of_baselines]).swapaxes(1, 2)),
        log_mean_times=lattice.log_mean_times(ends[:, 0]),
        error=np.asarray(error),
        least_error=np.asarray(_LEAST_ERROR + of_pieces),
    )


def _errors_along_axes(lattice: Lattice, place: Place) -> np.ndarray:
    """On a line along each axis, the size of the first terms that the series leaves out."""
    lower, upper = lattice.ends(place)
    errors = []
    for axis, degree in enumerate(lattice.degrees):
        angles = np.pi * (np.arange(degree + 3) + 0.5) / (degree + 3)
        positions = np.full((len(angles), len(lower)), _OFF_CENTRE)
        positions[:, axis] = np.cos(angles)
        rises = lattice.rises(lower + (upper - lower) * (positions + 1) / 2, lattice.grid.times)
        left_out = np.cos(np.outer([degree + 1, degree + 2], angles)) @ rises / len(angles)
        errors.append(lattice.grid.error(left_out))
    return np.array(errors)


def coarse_axes(lattice: Lattice, place: Place) -> Bool[np.ndarray, " axes"]:
    """Those along which a tile is to be halved."""
    errors = lattice.cache.get(("errors", *place.key), lambda: _errors_along_axes(lattice, place))
    return errors >= _COMPARABLE * errors.max()
