"""The Gauss–Newton model of a sum of squares, and steps on it within bounds."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float

from ...runtime.arrays import Array, namespace
from .matrices import invert

Vector = Float[Array, " free"]

_LONGEST_STEP = 1.0


class Limits(NamedTuple):
    """The bounds, how many residuals carry data, and how far each may jitter."""

    lower: Vector
    upper: Vector
    samples: Float[Array, ""] | int
    roughness: Float[Array, ""]


class Dense(NamedTuple):
    """A normal matrix. A joint fit's has another layout, and the same two methods."""

    matrix: Float[Array, "free free"]

    def times(self, vector: Vector) -> Vector:
        return self.matrix @ vector

    def solve(self, vector: Vector, held: Bool[Array, " free"], damping: Array | float = 0.0) -> Vector:
        return invert(self.matrix, held, damping) @ vector


class Quadratic(NamedTuple):
    """`source` is whatever the objective would like back with the optimum, to save an evaluation."""

    point: Vector
    normal: Any
    gradient: Vector
    squares: Float[Array, ""]
    source: Any = None

    @classmethod
    def of(
        cls,
        point: Vector,
        residuals: Float[Array, " rows"],
        jacobian: Float[Array, "rows free"],
        source: Any = None,
    ) -> "Quadratic":
        return cls(point, Dense(jacobian.T @ jacobian), residuals @ jacobian, residuals @ residuals, source)

    def held(self, limits: Limits) -> Bool[Array, " free"]:
        """The parameters that press against a bound."""
        at_lower = self.point <= limits.lower
        at_upper = self.point >= limits.upper
        return (at_lower & (self.gradient >= 0)) | (at_upper & (self.gradient <= 0))

    def moved(self, limits: Limits, damping: Array | float = 0.0) -> Vector:
        """Where the damped step ends. A parameter that meets a bound stops there, and the others adjust."""
        xp = namespace(self.point)
        held = self.held(limits)
        low = limits.lower - self.point
        high = limits.upper - self.point
        step = -self.normal.solve(self.gradient, held, damping)
        stopped = (step < low) | (step > high)
        if xp is not np or stopped.any():
            forced = xp.where(stopped, xp.clip(step, low, high), 0)
            step = forced - self.normal.solve(
                self.gradient + self.normal.times(forced), held | stopped, damping
            )
        point = self.point + step / xp.maximum(1, abs(step).max() / _LONGEST_STEP)
        return xp.minimum(xp.maximum(point, limits.lower), limits.upper)

    def gain(self, point: Vector) -> Float[Array, ""]:
        """How far the sum of squares should fall on the way to `point`."""
        step = point - self.point
        return -step @ (2 * self.gradient + self.normal.times(step))

    def distance(self, limits: Limits) -> Float[Array, ""]:
        """The squared way left to the optimum: 1 is a thousandth of a standard uncertainty, or rounding."""
        variance = self.squares / limits.samples
        rounding = 20 * limits.roughness * variance**0.5 + limits.samples * (10 * limits.roughness) ** 2
        left = abs(self.gradient @ self.normal.solve(self.gradient, self.held(limits)))
        return left / (1e-6 * variance + rounding)


class Objective(Protocol):
    """A tree of arrays, so that the optimum can be differentiated by them."""

    def quadratic(self, point: Vector) -> Quadratic: ...


class Optimum(NamedTuple):
    """`near` is the last evaluation, a step away."""

    point: Vector
    near: Quadratic
    converged: Bool[Array, ""]

    @property
    def unbounded_step(self) -> Vector:
        """The linear step from here that no bound would stop."""
        near = self.near
        return near.point - near.normal.solve(near.gradient, np.zeros(len(self.point), bool)) - self.point
