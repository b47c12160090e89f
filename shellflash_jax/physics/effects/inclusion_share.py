"""Two temperatures: a conducting matrix trades heat with inclusions that hold a share f of the capacity.

    (1 − f)·∂T/∂t = α∇²T − f·∂θ/∂t,    ∂θ/∂t = (T − θ)/τ

A mode 1/(s + λ) of the plain wall becomes 1/(s·(1 − f + f/(1 + sτ)) + λ). Its two rates r solve

    (1 − f)·τ·r² − (1 + λτ)·r + λ = 0
"""

from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp

from ...runtime.precision import epsilon
from ...text import duration
from ..geometry import AbstractGeometry
from .base import AbstractSampleEffect, OtherStart, Scalar, Terms


class TwoTemperatures(AbstractSampleEffect):
    """Grains or a filler. The pulse heats the matrix, and the detector reads it."""

    inclusion_share: Scalar = AbstractSampleEffect.parameter(
        lower=0.0, upper=0.99, prior_width=0.12, start=0.1
    )
    exchange_time: Scalar | None = AbstractSampleEffect.parameter(
        unit="s",
        neutral=None,
        lower=0.0,
        above_zero=True,
        logarithmic=True,
        start=1.0,
        typical=(0.4, 0.9, 2.0),
    )

    odds: ClassVar[float] = 0.035
    ruled_out_by: ClassVar[str | None] = "uniform"
    cause: ClassVar[str] = "grains or a filler that warm late"
    cure: ClassVar[str] = "measure a thicker sample"
    arrives_early: ClassVar[bool] = True  # the matrix alone is quicker than the whole
    needs_modes: ClassVar[bool] = True
    is_far_from_linear: ClassVar[bool] = True
    other_starts: ClassVar[tuple[OtherStart, ...]] = (
        OtherStart({"inclusion_share": 0.3, "exchange_time": 0.3}),
        # Under a slow exchange the rise is the matrix's, whose mean time is only 1 − f of the whole sample's.
        OtherStart({"inclusion_share": 0.3, "exchange_time": 4.0}, mean_time_share=1 - 1 / (1 - 0.3)),
    )
    ranked_as: ClassVar[str | None] = "two temperatures"

    def refusal(self, geometry: AbstractGeometry) -> str | None:
        if geometry.is_layered:
            return "inclusion_share describes one material; use it with a slab, a shell or a disc."
        return None

    def prior_odds(self, geometry: AbstractGeometry) -> float:
        return 0.0 if geometry.is_foil else self.odds

    def split(self, rates: Terms, weights: Terms) -> tuple[Terms, Terms]:
        if self.exchange_time is None:
            return rates, weights
        share = self.inclusion_share
        scaled = rates * self.exchange_time
        # Without inclusions the two rates meet at λτ = 1, where the root has no derivative.
        root = jnp.sqrt((1 - scaled) ** 2 + 4 * share * scaled + epsilon() ** 0.75)
        slow_rates = 2 * rates / (1 + scaled + root)
        fast_rates = (1 + scaled + root) / (2 * (1 - share) * self.exchange_time)
        slow_weights = weights * (1 - slow_rates * self.exchange_time) / root
        fast_weights = weights / (1 - share) - slow_weights
        return jnp.append(slow_rates, fast_rates), jnp.append(slow_weights, fast_weights)

    def describe(self, values: Mapping[str, float]) -> str:
        return (
            f"grains or a filler with {values['inclusion_share']:.0%} of the heat capacity, "
            f"which warm about {duration(values['exchange_time'])} late"
        )
