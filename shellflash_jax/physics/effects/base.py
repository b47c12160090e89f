"""What every effect offers.

An effect is anything beyond the plain wall. Its fields are its parameters, the first of which is its size.
It overrides the few methods by which it acts. The rest of the package loops over effects, and names none.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ...errors import FlashError
from ...runtime.arrays import Array, is_traced
from ..checks import Checked, Rules, check_plain_number
from ..filters import Filter
from ..geometry import AbstractGeometry
from ..parameter import NATURAL_UNITS, Parameter

if TYPE_CHECKING:
    from ..model import FlashModel

Scalar = Float[Array, ""]
Rise = Callable[[Float[Array, "*shape"]], Float[Array, "*shape"]]
Terms = Float[Array, " modes"]

# Prior odds against the plain model, of a fault that any rig may have and of one that few samples have.
ORDINARY_ODDS = 0.3
RARE_ODDS = 0.02
# A prior this many times as wide as the usual one covers an effect of unusual size.
WIDER = 4.0


class OtherStart(NamedTuple):
    """A further start for a search: `values` in natural units, and their share of the mean time."""

    values: dict[str, float]
    mean_time_share: float = 0.0


class Hypothesis(NamedTuple):
    """A set of effects that may explain a curve.

    Attributes:
        widths: The width of the prior on each effect's size.
        odds: The prior odds against the plain model.
        shape: Which of the three typical values the shaping parameters take.
        only_positive: Effects that may have either sign elsewhere, but not here.
        start: Where its search begins, if it is an optimum of its own that none from the plain fit reaches.
    """

    widths: dict[str, float]
    odds: float
    shape: int = 1
    only_positive: tuple[str, ...] = ()
    start: OtherStart | None = None


def _as_number(value: Any) -> Any:
    """Plain numbers stay on the host, so that importing an effect does not start JAX."""
    if value is None or is_traced(value) or eqx.is_array(value):
        return value
    check_plain_number(value, "An effect's parameter")
    return np.asarray(value, float)


@functools.cache
def _parameters_of(kind: type) -> tuple[Parameter, ...]:
    declared = [field for field in dataclasses.fields(kind) if "parameter" in field.metadata]
    if not declared:
        raise FlashError(f"{kind.__name__} has no parameter; declare one with AbstractEffect.parameter().")
    return tuple(dataclasses.replace(field.metadata["parameter"], name=field.name) for field in declared)


class AbstractEffect(Checked):
    """Something that the instrument does to the signal. Subclass it to add an effect of your own.

    Declare each parameter with `AbstractEffect.parameter`, the effect's size first, and define `distort`.
    Give an instance in `effects=[...]` to `FlashModel`, `fit`, `budget`, `weigh_effects` or `analyze`. Its
    parameters can then be freed, and given uncertainties, by their names.

    Attributes:
        name: What results call the effect: the name of its first parameter.
        odds: Its prior odds against the plain model, when it is weighed.
        cause: What it is, in a few words, for warnings.
        cure: What to do about it.

    Examples:
        >>> class Echo(sf.AbstractEffect):
        ...     echo: jax.Array = sf.AbstractEffect.parameter(lower=0.0, prior_width=0.1)
        ...
        ...     def distort(self, rise, times, model):
        ...         return rise(times) + self.echo * rise(times - 0.01)
        >>> model = sf.FlashModel(slab, pulse, 91.8e-6, effects=[Echo(0.25)])
        >>> round(float(sf.simulate(model, times)[-1]), 3)
        1.25
    """

    odds: ClassVar[float] = ORDINARY_ODDS
    cause: ClassVar[str] = "an effect of your own"
    cure: ClassVar[str] = "measure it, and give its value"

    # An instrument's effect can be calibrated, and is common to a sample and its reference.
    belongs_to: ClassVar[Literal["instrument", "sample"]] = "instrument"
    # Whether it may be several times as large as its prior's width.
    may_be_large: ClassVar[bool] = True
    # Whether the paper's closed form can allow for it.
    suits_closed_form: ClassVar[bool] = False
    # Whether the rear face may warm before heat has been conducted through the wall.
    arrives_early: ClassVar[bool] = False
    # Whether heating the other face would give another curve.
    favours_a_face: ClassVar[bool] = False
    # Whether it passes heat from one face straight to the other.
    joins_faces: ClassVar[bool] = False
    # Whether only `Modal` can solve it.
    needs_modes: ClassVar[bool] = False
    # Whether the curve is still proportional to the amplitude.
    is_linear: ClassVar[bool] = True
    # Whether even a faint one changes the curve out of proportion to its size.
    is_far_from_linear: ClassVar[bool] = False
    # Whether to name it first where a fit misses its curve.
    _is_a_usual_misfit: ClassVar[bool] = False
    other_starts: ClassVar[tuple[OtherStart, ...]] = ()
    # The name of the model in which `rank_models` frees it by default.
    ranked_as: ClassVar[str | None] = None
    # The stated facts that rule it out, and that make it likely at any size.
    ruled_out_by: ClassVar[str | None] = None
    expected_with: ClassVar[str | None] = None
    # For a delay, the widest that its prior may be (s) with an infrared detector.
    infrared_width: ClassVar[float | None] = None

    @staticmethod
    def parameter(
        *,
        unit: str = "",
        neutral: float | None = 0.0,
        lower: float = -np.inf,
        upper: float = np.inf,
        prior_width: float | None = None,
        **further: Any,
    ) -> Any:
        """Declares a field as a parameter.

        Args:
            unit: "", "s", "1/s", "m", "signal" or "signal/s".
            neutral: The default value. For the first parameter, the one at which the effect vanishes.
            lower: The least value that is physical.
            upper: The greatest.
            prior_width: The first parameter's usual size, which is needed to weigh the effect. A time is in
                half-rise times, a length in thicknesses, and a signal in heights of the rise.
            **further: `start`, a fit's first guess in those units, and the like.
        """
        if unit not in NATURAL_UNITS:
            raise FlashError(f"A parameter's unit must be one of {NATURAL_UNITS}, not {unit!r}.")
        declared = Parameter(
            unit=unit, neutral=neutral, lower=lower, upper=upper, prior_width=prior_width, **further
        )
        return eqx.field(default=neutral, converter=_as_number, metadata={"parameter": declared})

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return _parameters_of(type(self))

    @property
    def size(self) -> Parameter:
        """The parameter that says how large the effect is."""
        return self.parameters[0]

    @property
    def name(self) -> str:
        return self.size.name

    def rules(self) -> Rules:
        for parameter in self.parameters:
            value = getattr(self, parameter.name)
            if value is not None:
                yield from parameter.rules(value)
            elif parameter.typical:
                is_absent = getattr(self, self.size.name) == self.size.neutral
                yield is_absent, self.needs(parameter)

    def neutral_size(self, model: "FlashModel") -> Any:
        """The value of the first parameter at which the effect leaves this model as it is."""
        return np.asarray(self.size.neutral)

    def needs(self, parameter: Parameter) -> str:
        return f"{self.size.name} needs a value of {parameter.name}; give that too, or free it."

    def _defines(self, *hooks: str) -> bool:
        return any(getattr(type(self), hook) is not getattr(AbstractEffect, hook) for hook in hooks)

    @property
    def shapes_the_rise(self) -> bool:
        """Whether a solver needs it. Any other effect acts on the rise that the solver gives."""
        of_heat = ("absorbed", "face_conductances", "stiffness", "split", "reshape", "lateral_options")
        return self._defines("filters", *of_heat)

    @property
    def is_a_filter(self) -> bool:
        return self._defines("filters")

    @property
    def adds_a_baseline(self) -> bool:
        return self._defines("baseline")

    @property
    def moves_the_flash(self) -> bool:
        return self._defines("flash_time")

    # Where it applies.

    def refusal(self, geometry: AbstractGeometry) -> str | None:
        """Why this sample cannot have the effect, or None if it can."""
        return None

    def sample_to_weigh(self, geometry: AbstractGeometry, diameter: float | None) -> AbstractGeometry:
        """The sample on which the effect is tried. A slab of known `diameter` (m) can stand for a disc."""
        return geometry

    def prior_odds(self, geometry: AbstractGeometry) -> float:
        """Its odds on this sample, unless the user names it."""
        return self.odds

    def is_usual_on(self, geometry: AbstractGeometry) -> bool:
        """Whether even a large one is no surprise on this sample, so that its correction can be trusted."""
        return False

    def further_hypotheses(self, widths: Mapping[str, float], geometry: AbstractGeometry) -> list[Hypothesis]:
        """Hypotheses beyond the effect alone and in pairs. `widths` are those of all candidates."""
        return []

    def describe(self, values: Mapping[str, float]) -> str:
        """The effect at these values, as it is named in a warning."""
        return f"{self.cause} ({self.size.name} {values[self.size.name]:.3g})"

    # What it does to the signal.

    def distort(
        self, rise: Rise, times: Float[Array, "*shape"], model: "FlashModel"
    ) -> Float[Array, "*shape"]:
        """The signal at `times` (s), over the amplitude, once the effect has acted.

        Args:
            rise: The same before the effect, as a function that takes times of any shape.
            times: The times that are asked for. They may be any part of a record.
            model: The whole model.
        """
        return rise(times)

    def baseline(self, times: Float[Array, "*shape"]) -> Float[Array, "*shape"] | None:
        """What it adds to the signal, whatever the amplitude. It must be proportional to the size."""
        return None

    def filters(self, model: "FlashModel") -> list[Filter]:
        """First-order filters, which both solvers apply exactly."""
        return []

    @property
    def delay(self) -> Scalar | float:
        """What it adds to the mean time of the rise (s)."""
        return 0.0

    @property
    def flash_time(self) -> Scalar | float:
        """How much later than time 0 it makes the flash seem to fire (s)."""
        return 0.0

    # What it does to the heat.

    def absorbed(self, travelled: Float[Array, "*shape"]) -> Float[Array, "*shape"] | None:
        """The share of the pulse that is left once it has `travelled` so far (m) into the wall."""
        return None

    def face_conductances(self, model: "FlashModel") -> Float[Array, "2 2"] | None:
        """Further heat lost from the inner and outer face for each one's rise, in units of k/L."""
        return None

    def stiffness(self, basis: Any) -> Float[Array, "size size"] | None:
        """What it adds to the Galerkin stiffness matrix of a slab."""
        return None

    def split(self, rates: Terms, weights: Terms) -> tuple[Terms, Terms]:
        """What it makes of the modes of the impulse response. Rates are in 1/s."""
        return rates, weights

    def reshape(self, geometry: AbstractGeometry) -> AbstractGeometry:
        """The sample whose radial modes are to be taken."""
        return geometry

    @property
    def lateral_options(self) -> dict[str, Any]:
        """Further arguments of a disc's radial modes."""
        return {}


class AbstractSampleEffect(AbstractEffect):
    """An effect of the sample or the beam, which no calibration of the detector carries over."""

    belongs_to: ClassVar[Literal["instrument", "sample"]] = "sample"
