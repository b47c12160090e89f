"""The face that is not heated has a Biot number of its own. A large one is a heat sink."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import Array
from .base import AbstractSampleEffect, Scalar


class RearLoss(AbstractSampleEffect):
    """The rear face's curve stays the same when the two losses are swapped, so this is never weighed."""

    rear_biot: Scalar = AbstractSampleEffect.parameter(
        lower=0.0, scale=0.5, start=0.01, surveyed=(0.01, 0.3, 1.0, 3.0, 10.0, 100.0)
    )

    cause: ClassVar[str] = "another loss at the rear face"
    favours_a_face: ClassVar[bool] = True

    def neutral_size(self, model: Any) -> Array:
        return model.biot

    def face_conductances(self, model: Any) -> Array:
        wall = model.wall
        rear_area = np.array([0.0, 1.0]) if wall.outward else wall.area(0.0) * np.array([1.0, 0.0])
        return (self.rear_biot - model.biot) * jnp.diag(rear_area)
