"""What a misjudged spot and a misjudged view have in common."""

from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp

from ...runtime.arrays import altered
from ..geometry import AbstractGeometry
from .base import AbstractSampleEffect


class AbstractCircleError(AbstractSampleEffect):
    """Where heat spreads from a spot to a view, α goes with the square of the distance between them."""

    circle: ClassVar[str]

    def refusal(self, geometry: AbstractGeometry) -> str | None:
        if geometry.spreads_heat:
            return None
        return f"The effect {self.name!r} needs a disc with a spot and a view; give those, or drop it."

    def reshape(self, geometry: AbstractGeometry) -> AbstractGeometry:
        factor = 1 + getattr(self, self.name)
        widest = geometry.diameter  # type: ignore[attr-defined]
        stated = getattr(geometry, self.circle)
        resized = jax.tree.map(lambda size: jnp.minimum(factor * size, widest), stated)
        return altered(geometry, **{self.circle: resized})

    def describe(self, values: Mapping[str, float]) -> str:
        side = "wider" if values[self.name] > 0 else "narrower"
        return f"a {self.circle} that is {abs(values[self.name]):.0%} {side} than stated"
