"""What was taken for a slab is a disc, whose rim loses heat too."""

from collections.abc import Mapping
from typing import ClassVar

from ...runtime.arrays import altered
from ..geometry import AbstractGeometry
from .base import AbstractSampleEffect, Scalar


class Rim(AbstractSampleEffect):
    """Its size is the rim's heat transfer coefficient over that of the faces."""

    rim: Scalar = AbstractSampleEffect.parameter(lower=0.0, prior_width=0.8)

    cause: ClassVar[str] = "heat loss from the rim"
    cure: ClassVar[str] = "give --shape disc"
    may_be_large: ClassVar[bool] = False  # the rim cannot lose several times as much as the faces

    def refusal(self, geometry: AbstractGeometry) -> str | None:
        if geometry.stands_for_slab:
            return None
        return "The effect 'rim' needs a plain slab and its diameter; give that, or drop it."

    def sample_to_weigh(self, geometry: AbstractGeometry, diameter: float | None) -> AbstractGeometry:
        return geometry.as_disc(diameter)

    def reshape(self, geometry: AbstractGeometry) -> AbstractGeometry:
        return altered(geometry, rim_loss=self.rim)

    def describe(self, values: Mapping[str, float]) -> str:
        return f"a rim that loses heat {values['rim']:.2g} times as readily as the faces"
