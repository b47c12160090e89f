"""Free parameters as coordinates of order 1, with their bounds."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..physics import paths
from ..physics.model import FlashModel
from ..runtime.arrays import AnyArray, constant, namespace
from .quadratic import Vector

# A standard uncertainty beyond this, in coordinates, is too wide for a linearised error bar to mean much.
_WIDEST = 0.25


class _Kind(NamedTuple):
    """The value over its scale at a coordinate, its slope, the inverse, and the coordinate's bounds."""

    value: Callable[[Any, Array], Array]
    slope: Callable[[Any, Array], Array]
    coordinate: Callable[[Any, Array], Array]
    lower: float
    upper: float


_LOG = _Kind(lambda xp, x: xp.exp(x), lambda xp, x: xp.exp(x), lambda xp, v: xp.log(v), -14.0, 14.0)
_FROM_ZERO = _Kind(lambda xp, x: xp.expm1(x), lambda xp, x: xp.exp(x), lambda xp, v: xp.log1p(v), 0.0, 9.0)
# A small penetration acts through its square, which must stay above zero to have a derivative.
_ROOT = _Kind(lambda _, x: x**0.5, lambda _, x: x**-0.5 / 2, lambda _, v: v**2, 1e-6, 100.0)
# AC coupling acts through the inverse of its time.
_INVERSE = _Kind(lambda _, x: 1 / x, lambda _, x: -1 / x**2, lambda _, v: 1 / v, 1e-6, 100.0)
_LINEAR = _Kind(lambda _, x: x, lambda xp, x: xp.ones_like(x), lambda _, v: v, -np.inf, np.inf)
_SHARE = _LINEAR._replace(lower=0.0, upper=1.0)

_KINDS = {"penetration": _ROOT, "highpass_time": _INVERSE, "emissivity": _SHARE, "slow_share": _SHARE}
_KINDS |= dict.fromkeys(("offset", "drift", "shift", "curvature"), _LINEAR)
_KINDS |= dict.fromkeys(("biot", "coupling", "contact_resistance", "rim_loss", "response_time"), _FROM_ZERO)


def _in_law(name: str) -> bool:
    return name.startswith(("nonlinear.conductivity", "nonlinear.heat_capacity"))


@functools.cache
def _kind(name: str) -> _Kind:
    return _LINEAR if _in_law(name) else _KINDS.get(name.rpartition(".")[2], _LOG)


class Coordinates(NamedTuple):
    """Maps a point to values, in SI, for the parameters in `names`."""

    names: tuple[str, ...]
    scales: Vector

    @classmethod
    def around(
        cls, model: FlashModel, names: tuple[str, ...], height: AnyArray, lag: AnyArray
    ) -> "Coordinates":
        """`height` and `lag` are the curve's own sizes, in the signal's units and in seconds."""
        xp = namespace(model, height)
        height = xp.abs(height)
        natural: dict[str, Any] = {
            "offset": height,
            "drift": height / (6 * lag),
            "biot": 0.5,
            "coupling": 0.5,
        }
        natural |= {"shift": lag, "response_time": lag, "highpass_time": 6 * lag}
        natural |= {"penetration": model.geometry.thickness}
        natural |= dict.fromkeys(("rim_loss", "emissivity", "slow_share", "curvature"), 1.0)
        if layers := getattr(model.geometry, "layers", None):
            capacity = sum(layer.thickness * layer.volumetric_heat_capacity for layer in layers)
            natural["contact_resistance"] = 0.02 * model.wall.time_scale / capacity

        def scale(name: str, value: Array) -> Any:
            leaf = name.rpartition(".")[2]
            return natural[leaf] if leaf in natural and not _in_law(name) else xp.where(value == 0, 1, value)

        return cls(names, constant(xp.array(list(map(scale, names, paths.get_all(model, names))), float)))

    @property
    def lower(self) -> Vector:
        return np.array([_kind(name).lower for name in self.names])  # type: ignore[return-value]

    @property
    def upper(self) -> Vector:
        return np.array([_kind(name).upper for name in self.names])  # type: ignore[return-value]

    @property
    def is_logarithmic(self) -> Bool[np.ndarray, " free"]:
        return np.array([_kind(name) is _LOG for name in self.names])

    def _each(self, function: str, vector: Float[AnyArray, " free"]) -> Vector:
        xp = namespace(vector)
        return xp.array(
            [getattr(_kind(name), function)(xp, vector[at]) for at, name in enumerate(self.names)]
        )

    def point(self, model: FlashModel) -> Vector:
        return self.located(namespace(model, self.scales).array(paths.get_all(model, self.names)))

    def located(self, values: Vector) -> Vector:
        return namespace(values, self.scales).clip(
            self._each("coordinate", values / self.scales), self.lower, self.upper
        )

    def values(self, point: Float[AnyArray, " free"]) -> Vector:
        return self.scales * self._each("value", point)

    def slopes(self, point: Float[AnyArray, " free"]) -> Vector:
        """Each value's derivative by its coordinate."""
        return self.scales * self._each("slope", point)

    def placed(self, model: FlashModel, point: Vector) -> FlashModel:
        return paths.replace(model, dict(zip(self.names, self.values(point), strict=True)))

    def too_wide(self, point: Vector, deviations: Float[Array, " free"]) -> Bool[Array, " free"]:
        """Which parameters are so uncertain, or so far out, that the curve has not determined them."""
        xp, kinds = namespace(point, deviations), [_kind(name) for name in self.names]
        runaway = (point >= self.upper) | ((point <= self.lower) & self.is_logarithmic)
        in_law = np.array([name.startswith("nonlinear.") for name in self.names])
        limit = _WIDEST * xp.where(in_law, xp.maximum(1, 4 * abs(point)), 1)
        return ~(deviations < limit) | (runaway & np.array([kind is not _SHARE for kind in kinds]))
