"""All that the package knows of one number in a model: its unit, its bounds and its usual size."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from .checks import Rules, finite, non_negative, positive


class Scales(NamedTuple):
    """A curve's own sizes, which serve as the natural units of its parameters."""

    time: Any
    duration: Any
    height: Any
    length: Any

    def of(self, unit: str) -> Any:
        """The natural unit, in SI, of a parameter that is measured in `unit`."""
        if unit == "s":
            return self.time
        if unit == "1/s":
            return 1 / self.time
        if unit == "m":
            return self.length
        if unit == "signal":
            return self.height
        if unit == "signal/s":
            return self.height / self.duration
        return 1.0


NATURAL_UNITS = ("", "s", "1/s", "m", "signal", "signal/s")


@dataclass(frozen=True, kw_only=True)
class Parameter:
    """One number of a model.

    Attributes:
        name: The argument that gives it.
        unit: Its SI unit. "signal" stands for the unit of the signal.
        neutral: Its value when it is not given. None means that it has to be given.
        lower: The least value that is physical.
        upper: The greatest.
        above_zero: Whether zero itself is ruled out.
        logarithmic: Whether it may span decades, so that a fit should vary its logarithm.
        power: A faint effect grows as value**power. That power is the parameter's *size*.
        size_name: What files call the size, where that is not the value.
        scale: A change of this many natural units changes the curve markedly.
        start: Where a fit starts, in natural units. None starts from the neutral value.
        surveyed: Values that are tried as starts, for a sample that is unlike a slab.
        prior_width: The standard deviation of the size, in natural units, when the effect is weighed.
        typical: For a parameter that only shapes an effect: three usual values, in natural units.
    """

    name: str = ""
    unit: str = ""
    neutral: float | None = 0.0
    lower: float = -math.inf
    upper: float = math.inf
    above_zero: bool = False
    logarithmic: bool = False
    power: int = 1
    size_name: str = ""
    scale: float = 1.0
    start: float | None = None
    surveyed: tuple[float, ...] = ()
    prior_width: float | None = None
    typical: tuple[float, ...] = ()

    def rules(self, value: Any) -> Rules:
        if self.neutral == math.inf:
            yield value > 0, f"{self.name} must be above zero; leave it out for no effect."
        elif self.above_zero:
            yield positive(value, self.name)
        elif self.lower == 0:
            yield non_negative(value, self.name)
        else:
            yield finite(value, self.name)
        if self.upper < math.inf or self.lower not in (0, -math.inf):
            inside = (value >= self.lower) & (value <= self.upper)
            yield inside, f"{self.name} must lie from {self.lower:g} to {self.upper:g}; check it."


# The parameters of the plain wall. Those of its effects are in `effects/`.
PLAIN_PARAMETERS = (
    Parameter(name="diffusivity", unit="m²/s", neutral=None, lower=0.0, above_zero=True, logarithmic=True),
    Parameter(name="contact_resistance", unit="m² K/W", neutral=None, lower=0.0),
    Parameter(name="amplitude", unit="signal", neutral=1.0, logarithmic=True),
    Parameter(name="biot", lower=0.0, scale=0.5),
    Parameter(name="offset", unit="signal"),
)
# Numbers inside a sample or a law that may be zero. Any other number there is varied by its logarithm.
INNER_PARAMETERS = (
    Parameter(name="rim_loss", lower=0.0),
    Parameter(name="emissivity", lower=0.0, upper=1.0),
)
