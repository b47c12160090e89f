"""A solver that looks the rise up, within a small range of the parameters that shape it.

    rise(θ, t) = Σₙ Tₙ(θ)·Σₛ seriesₙₛ·shapeₛ(t)

Tₙ are products of Chebyshev polynomials, and the shapes are cubics between knots in time. Any linear sample
can be tabulated so, since its true solver is only asked for curves.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..fitting.coordinates import Axis, Coordinates
from ..physics import paths
from ..physics.model import FlashModel
from ..runtime.arrays import AnyArray
from ..runtime.precision import exact_products
from ..solvers.base import AbstractSolver

KNOTS = 192
_FOUR = 4


class TimeKnots(NamedTuple):
    """Between two `edges`, knots are even in log(1 + √(t − edge)/knee).

    The root straightens the heated face's rise after each edge of the pulse, and the logarithm spans the
    decades.
    """

    edges: Float[AnyArray, " segments+1"]
    knee: Float[AnyArray, ""]

    @property
    def times(self) -> Float[np.ndarray, " knots"]:
        reach = np.log1p(np.sqrt(np.diff(self.edges)) / self.knee)
        roots = self.knee * np.expm1(np.outer(reach, np.linspace(0, 1, KNOTS)))
        return (np.asarray(self.edges)[:-1, None] + roots**2).ravel()

    def locate(self, times: Array, dtype: Any = float) -> tuple[Int[Array, " samples"], Array, Array]:
        """The first of each time's four knots, its place counted from there, and that place's derivative.

        The logarithm is taken in `dtype`. Single precision is several times as quick, and moves the rise by
        1e-6.
        """
        per_log = (KNOTS - 1) / jnp.log1p(jnp.sqrt(jnp.diff(self.edges)) / self.knee)
        start = self.edges[0]
        scale = per_log[0]
        first: Any = 0
        for segment in range(1, len(per_log)):
            is_in = times > self.edges[segment]
            start = jnp.where(is_in, self.edges[segment], start)
            scale = jnp.where(is_in, per_log[segment], scale)
            first = jnp.where(is_in, segment * KNOTS, first)
        root = jnp.sqrt(jnp.maximum(times - start, 1e-12 * self.knee**2))
        place = jnp.minimum(scale * jnp.log((1 + root / self.knee).astype(dtype)), KNOTS - 1)
        knot = jnp.clip(place.astype(jnp.int32) - 1, 0, KNOTS - _FOUR)
        return first + knot, place - knot, scale / (2 * root * (root + self.knee))


def _cubic(values: Float[Array, "samples 4 rows"], place: Float[Array, " samples"]) -> Array:
    """Lagrange's cubic through four values at the places 0 to 3."""
    x = place[:, None]
    inner = x * (x - 3) / 2 * (values[:, 1] * (x - 2) - values[:, 2] * (x - 1))
    outer = (x - 1) * (x - 2) / 6 * (values[:, 3] * x - values[:, 0] * (x - 3))
    return inner + outer


def _polynomials(x: Array, count: int) -> Float[Array, " count"]:
    terms = [jnp.ones_like(x), x]
    for _ in range(count - 2):
        terms.append(2 * x * terms[-1] - terms[-2])
    return jnp.stack(terms)


class TabulatedRise(AbstractSolver):
    """It holds from `lower` to `upper`, in the coordinates of the parameters in `names`.

    `error` is its rms distance from the true rise over a record, at the worst of the points that were
    checked.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    axes: tuple[Axis, ...] = eqx.field(static=True)
    terms: tuple[int, ...] = eqx.field(static=True)
    scales: Float[AnyArray, " names"]
    lower: Float[AnyArray, " names"]
    upper: Float[AnyArray, " names"]
    knots: TimeKnots
    series: Float[AnyArray, "terms shapes"]
    shapes: Float[AnyArray, "shapes knots"]
    error: Float[AnyArray, ""]

    applies_filters: ClassVar[bool] = True  # they are in the table
    takes_any_times: ClassVar[bool] = True

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.names, self.scales, self.axes)  # type: ignore[arg-type]

    def point_of(self, model: FlashModel) -> Float[Array, " names"]:
        return self.coordinates.unbounded(jnp.array(paths.get_all(model, self.names), float))

    def holds(self, point: Float[Array, " names"]) -> Bool[Array, ""]:
        rounding = 1e-5 * (self.upper - self.lower)
        return jnp.all((point >= self.lower - rounding) & (point <= self.upper + rounding))

    def in_shapes(self, point: Float[Array, " names"]) -> Float[Array, " shapes"]:
        position = 2 * (point - self.lower) / (self.upper - self.lower) - 1
        products = jnp.ones(1)
        for axis, count in enumerate(self.terms):
            products = jnp.outer(products, _polynomials(position[axis], count)).ravel()
        return products @ self.series

    def around(self, in_shapes: Float[Array, "rows shapes"], first: Int[Array, " samples"]) -> Array:
        """Each row's values at four knots for each time, as [samples, 4, rows]."""
        at_knots = (in_shapes @ self.shapes).T
        return jax.vmap(lambda knot: jax.lax.dynamic_slice_in_dim(at_knots, knot, _FOUR))(first)

    def rise(self, model: FlashModel, times: Float[Array, " samples"]) -> Float[Array, " samples"]:
        return _looked_up((self.point_of(model), times), self)


@eqx.filter_custom_jvp
@exact_products
def _looked_up(where: tuple[Array, Array], table: TabulatedRise) -> Array:
    point, times = where
    first, place, _ = table.knots.locate(times, np.float32)
    rise = _cubic(table.around(table.in_shapes(point)[None], first), place)[:, 0]
    return jnp.where(times > 0, rise, 0)


@_looked_up.def_jvp
@exact_products
def _looked_up_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """One pass through the table serves every column of a Jacobian."""
    (point, times), table = primals
    point_dot, times_dot = tangents[0]
    rows = jnp.vstack([table.in_shapes(point)[None], jax.jacfwd(table.in_shapes)(point).T])
    first, place, speed = table.knots.locate(times)
    values = table.around(rows, first)
    found = jnp.where(times[:, None] > 0, _cubic(values, place), 0)
    tangent = jnp.zeros_like(times)
    if point_dot is not None:
        tangent += sum(found[:, 1 + axis] * point_dot[axis] for axis in range(len(point)))  # this fuses
    if times_dot is not None:
        by_time = jax.jvp(lambda place: _cubic(values[:, :, :1], place)[:, 0], (place,), (speed,))[1]
        tangent += jnp.where(times > 0, by_time, 0) * times_dot
    return found[:, 0], tangent
