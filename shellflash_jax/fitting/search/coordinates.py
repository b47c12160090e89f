"""Free parameters as coordinates of order 1, with their bounds."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...physics import paths
from ...physics.model import FlashModel
from ...physics.parameter import INNER_PARAMETERS, Parameter, Scales
from ...runtime.arrays import Array, constant, namespace
from .quadratic import Vector

# The user's least and greatest value, in SI, of each free parameter.
Bounds = tuple[tuple[float, float], ...]

# A standard uncertainty beyond this, in coordinates, is too wide for a linearised error bar to mean much.
WIDEST = 0.25
# A slab's time scale L²/α is six of its mean times.
_MEAN_TIMES_IN_A_TIME_SCALE = 6
# A contact with this share of the wall's resistance changes the curve markedly.
_MARKED_CONTACT = 0.02
# An axis's end comes back from its value to within this, in single precision too.
_ROUNDING = 1e-5


@dataclass(frozen=True)
class Axis:
    """The value over its scale at a coordinate, its slope, the inverse, and the coordinate's bounds.

    Each function takes the array library first. A coordinate on a bound that is not `physical` has run away.
    """

    value: Callable[[Any, Array], Array]
    slope: Callable[[Any, Array], Array]
    coordinate: Callable[[Any, Array], Array]
    lower: float
    upper: float
    is_upper_physical: bool = False

    def __repr__(self) -> str:
        return f"Axis({self.value.__name__}, {self.lower}, {self.upper})"


def _exp(xp: Any, x: Array) -> Array:
    return xp.exp(x)


def _log(xp: Any, x: Array) -> Array:
    return xp.log(x)


def _expm1(xp: Any, x: Array) -> Array:
    return xp.expm1(x)


def _log1p(xp: Any, x: Array) -> Array:
    return xp.log1p(x)


def _root(_: Any, x: Array) -> Array:
    return x**0.5


def _slope_of_root(_: Any, x: Array) -> Array:
    return x**-0.5 / 2


def _square(_: Any, x: Array) -> Array:
    return x**2


def _inverse(_: Any, x: Array) -> Array:
    return 1 / x


def _slope_of_inverse(_: Any, x: Array) -> Array:
    return -1 / x**2


def _same(_: Any, x: Array) -> Array:
    return x


def _one(xp: Any, x: Array) -> Array:
    return xp.ones_like(x)


_LOG = Axis(_exp, _exp, _log, -14.0, 14.0)
_FROM_ZERO = Axis(_expm1, _exp, _log1p, 0.0, 9.0)
LINEAR = Axis(_same, _one, _same, -np.inf, np.inf)
# For a parameter that acts through its square or its inverse. That must stay above zero to have a derivative.
_BY_POWER = {
    2: Axis(_root, _slope_of_root, _square, 1e-6, 100.0),
    -1: Axis(_inverse, _slope_of_inverse, _inverse, 1e-6, 100.0),
}
# The least value, in its scale, of a bounded parameter that must stay above zero.
_JUST_ABOVE_ZERO = 1e-3
_INNER = {parameter.name: parameter for parameter in INNER_PARAMETERS}


def _has_own_range(parameter: Parameter) -> bool:
    return parameter.upper < np.inf or parameter.lower not in (0, -np.inf)


@functools.cache
def _axis(parameter: Parameter) -> Axis:
    if parameter.logarithmic:
        return _LOG
    if parameter.power != 1:
        return _BY_POWER[parameter.power]
    if _has_own_range(parameter):
        lower = _JUST_ABOVE_ZERO if parameter.above_zero else parameter.lower / _range_scale(parameter)
        return replace(
            LINEAR, lower=lower, upper=parameter.upper / _range_scale(parameter), is_upper_physical=True
        )
    return _FROM_ZERO if parameter.lower == 0 else LINEAR


def _range_scale(parameter: Parameter) -> float:
    """Bounds are in SI, so a bounded parameter with a unit takes its scale from them."""
    if not parameter.unit:
        return 1.0
    return max(abs(bound) for bound in (parameter.lower, parameter.upper) if np.isfinite(bound))


def _is_open_ended(name: str) -> bool:
    """The numbers in a user's law or solver may have any sign and any size."""
    return name.startswith(("nonlinear.conductivity", "nonlinear.heat_capacity", "solver."))


def _parameter(model: FlashModel, name: str) -> Parameter | None:
    """What is declared of a number in the model, if anything."""
    if _is_open_ended(name):
        return None
    leaf = name.rpartition(".")[2]
    if name == leaf or leaf == "contact_resistance":
        return model.parameters.get(leaf)
    return _INNER.get(leaf)


def physical_range(model: FlashModel, name: str) -> tuple[float, float]:
    """In SI. A number inside a sample or a pulse is positive, unless it is declared otherwise."""
    if parameter := _parameter(model, name):
        return parameter.lower, parameter.upper
    return -np.inf if _is_open_ended(name) else 0.0, np.inf


def within(model: FlashModel, names: tuple[str, ...], bounds: Bounds | None) -> FlashModel:
    """The model with each of these parameters moved inside its bounds."""
    if bounds is None:
        return model
    xp = namespace(model)
    moved = {}
    for name, value, (lower, upper) in zip(names, paths.get_all(model, names), bounds, strict=True):
        moved[name] = xp.clip(value, lower, upper)
    return paths.replace(model, moved)


def natural_scales(model: FlashModel, height: Array, mean_time: Array) -> Scales:
    return Scales(mean_time, _MEAN_TIMES_IN_A_TIME_SCALE * mean_time, abs(height), model.geometry.thickness)


class Coordinates(NamedTuple):
    """Maps a point to values, in SI, for the parameters in `names`. A batch's points are rows."""

    names: tuple[str, ...]
    scales: Vector
    axes: tuple[Axis, ...]
    bounds: Bounds | None = None

    @classmethod
    def around(
        cls,
        model: FlashModel,
        names: tuple[str, ...],
        height: Array,
        mean_time: Array,
        bounds: Bounds | None = None,
    ) -> "Coordinates":
        """`height` and `mean_time` are the curve's own sizes, in the signal's units and in seconds."""
        xp = namespace(model, height)
        natural = natural_scales(model, height, mean_time)
        scales, axes = [], []
        for name, value in zip(names, paths.get_all(model, names), strict=True):
            parameter = _parameter(model, name)
            if parameter is None or parameter.logarithmic:
                scales.append(xp.where(value == 0, 1, value))
            elif parameter.name == "contact_resistance":
                scales.append(_MARKED_CONTACT * model.geometry.resistance(model.wall))  # type: ignore[attr-defined]
            elif _has_own_range(parameter):
                scales.append(_range_scale(parameter))
            else:
                scales.append(parameter.scale * natural.of(parameter.unit))
            if parameter is None:
                axes.append(LINEAR if _is_open_ended(name) else _LOG)
            else:
                axes.append(_axis(parameter))
        if np.ndim(height):  # each curve of a batch has its own
            for_each = xp.stack(xp.broadcast_arrays(*scales, height)[:-1], axis=1)
            return cls(names, for_each, tuple(axes), bounds)
        return cls(names, constant(xp.array(scales, float)), tuple(axes), bounds)

    def first(self, count: int) -> "Coordinates":
        bounds = self.bounds and self.bounds[:count]
        return Coordinates(self.names[:count], self.scales[:count], self.axes[:count], bounds)

    @property
    def _axis_ends(self) -> Float[np.ndarray, "2 free"]:
        return np.array([(axis.lower, axis.upper) for axis in self.axes]).T

    @property
    def _ends(self) -> Float[Array, "2 free"]:
        """Those of the axes, drawn in to the user's bounds."""
        ends = self._axis_ends
        if self.bounds is None:
            return ends
        xp = namespace(self.scales)
        # An axis may run against its value, as for a falling signal or an inverse, so each pair is sorted.
        reach = xp.sort(xp.stack([self.values(xp.asarray(end)) for end in ends]), axis=0)
        inside = xp.clip(np.array(self.bounds).T, reach[:1], reach[1:])
        points = xp.sort(xp.stack([self.unbounded(values) for values in inside]), axis=0)
        return xp.clip(points, ends[:1], ends[1:])

    @property
    def stated_ends(self) -> Any:
        """The lower and the upper ends where the user's bounds set them, and else infinite."""
        xp = namespace(self.scales)
        lower, upper = self._ends
        least, most = self._axis_ends
        return (
            xp.where(lower > least + _ROUNDING, lower, -np.inf),
            xp.where(upper < most - _ROUNDING, upper, np.inf),
        )

    @property
    def lower(self) -> Vector:
        return self._ends[0]

    @property
    def upper(self) -> Vector:
        return self._ends[1]

    @property
    def is_logarithmic(self) -> Bool[np.ndarray, " free"]:
        return np.array([axis.value is _exp for axis in self.axes])

    def _each(self, function: str, vector: Float[Array, " free"]) -> Vector:
        xp = namespace(vector)
        entries = vector.T
        return xp.array([getattr(axis, function)(xp, entries[at]) for at, axis in enumerate(self.axes)]).T

    def point(self, model: FlashModel) -> Vector:
        return self.located(namespace(model, self.scales).array(paths.get_all(model, self.names)))

    def unbounded(self, values: Vector) -> Vector:
        return self._each("coordinate", values / self.scales)

    def located(self, values: Vector) -> Vector:
        point = self.unbounded(values)
        return namespace(point).clip(point, *self._ends)

    def values(self, point: Float[Array, " free"]) -> Vector:
        return self.scales * self._each("value", point)

    def slopes(self, point: Float[Array, " free"]) -> Vector:
        """Each value's derivative by its coordinate."""
        return self.scales * self._each("slope", point)

    def placed(self, model: FlashModel, point: Vector) -> FlashModel:
        return paths.replace(model, dict(zip(self.names, self.values(point), strict=True)))

    def too_wide(self, point: Vector, deviations: Float[Array, " free"]) -> Bool[Array, " free"]:
        """Which parameters are so uncertain, or so far out, that the curve has not determined them."""
        xp = namespace(point, deviations)
        may_run_away = np.array([not axis.is_upper_physical for axis in self.axes])
        lower, upper = self._axis_ends
        at_end = (point >= upper) | ((point <= lower) & self.is_logarithmic)
        # Such a number's scale is only its start, so it is judged by the value that it has reached.
        has_no_scale = np.array([name.startswith(("nonlinear.", "solver.")) for name in self.names])
        limit = xp.where(has_no_scale, xp.maximum(WIDEST, abs(point)), WIDEST)
        return ~(deviations < limit) | (at_end & may_run_away)
