"""The whole experiment: a sample, a pulse and the parameters that a fit can free."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ..errors import FlashError
from ..runtime.arrays import Array, altered, concrete, is_traced, unchecked
from ..runtime.precision import epsilon
from . import paths
from .checks import Checked, Rules, as_float, optional_float, positive
from .effects import EFFECTS, AbstractEffect
from .filters import Filter
from .geometry import AbstractGeometry
from .nonlinearity import Law, Nonlinearity
from .parameter import PLAIN_PARAMETERS, Parameter
from .pulse import AbstractPulse
from .wall import Wall

NO_UNKNOWN = "The wall has no unknown; set one diffusivity or contact_resistance to None."
TWO_LOSSES = (
    "biot is one number; for two losses, give the heated face's as biot and the other's as rear_biot."
)


class FlashModel(Checked):
    """A sample, a pulse, and every number that shapes the recorded curve.

    The signal is offset + amplitude·u(t), where the rise u of a sample that loses no heat ends at 1. The
    keyword arguments add effects to that. One that is left out has none.

    Args:
        geometry: The sample.
        pulse: The flux on the heated face.
        diffusivity: In m²/s. In a layered wall, that of the layer that is left open.
        amplitude: The final rise with no loss, in the signal's units.
        biot: The heat loss hL/k, with the same h on every face.
        offset: The signal before the flash.
        drift: The baseline's slope, in the signal's units per second.
        shift: When the flash fires (s).
        coupling: The faces exchange the flux coupling·(k/L)·(T_front − T_rear).
        penetration: The pulse is absorbed as exp(−depth/penetration), in m.
        contact_resistance: In m² K/W, where that is what a layered wall leaves open.
        nonlinear: Properties that change with temperature.
        response_time: The detector's lag (s).
        slow_share: The share of the signal that passes a second lag.
        slow_time: That lag (s).
        highpass_time: The time (s) in which an AC-coupled amplifier loses a steady signal.
        curvature: The detector records u·(1 + curvature·u).
        curvature_amplitude: The amplitude at which that curvature holds, if not the model's own.
        anisotropy: A disc's diffusivity along its plane over `diffusivity`, which is through it.
        rear_biot: hL/k of the face that is not heated. `biot` then holds for the heated face and an edge.
        unevenness: On a disc, how much more energy the centre absorbs than the mean, as a share.
        inclusion_share: The share of the heat capacity that is in grains or a filler.
        exchange_time: The time (s) in which they follow the matrix.
        radiation: 4n²σT₀³L/k of a slab that absorbs and emits inside.
        optical_thickness: Its absorption coefficient times its thickness.
        coating_emissivity: That of its two coatings, towards the inside. By default 1.
        effects: Effects of your own; see `AbstractEffect`.

    Raises:
        FlashError: If a value is not physical, or does not apply to the sample.

    Examples:
        >>> model = sf.FlashModel(sf.Slab(2e-3), sf.InstantPulse(), diffusivity=1e-5, amplitude=2.0)
        >>> round(float(sf.simulate(model, [0.0555])[0]), 2)  # Parker's half-rise time
        1.0
    """

    geometry: AbstractGeometry
    pulse: AbstractPulse
    diffusivity: Float[Array, ""] | None
    amplitude: Float[Array, ""]
    biot: Float[Array, ""]
    offset: Float[Array, ""]
    drift: Float[Array, ""]
    shift: Float[Array, ""]
    coupling: Float[Array, ""] | None
    penetration: Float[Array, ""] | None
    contact_resistance: Float[Array, ""] | None
    nonlinear: Nonlinearity | None
    response_time: Float[Array, ""] | None
    slow_share: Float[Array, ""] | None
    slow_time: Float[Array, ""] | None
    highpass_time: Float[Array, ""] | None
    curvature: Float[Array, ""] | None
    curvature_amplitude: Float[Array, ""] | None
    anisotropy: Float[Array, ""] | None
    rear_biot: Float[Array, ""] | None
    unevenness: Float[Array, ""] | None
    inclusion_share: Float[Array, ""] | None
    exchange_time: Float[Array, ""] | None
    radiation: Float[Array, ""] | None
    optical_thickness: Float[Array, ""] | None
    coating_emissivity: Float[Array, ""] | None
    effects: tuple[AbstractEffect, ...]
    # A fit that frees numbers of its solver keeps that solver here, so that they have names like any other.
    solver: Any

    def __init__(
        self,
        geometry: AbstractGeometry,
        pulse: AbstractPulse,
        diffusivity: ArrayLike | None = None,
        amplitude: ArrayLike = 1.0,
        biot: ArrayLike = 0.0,
        *,
        offset: ArrayLike = 0.0,
        drift: ArrayLike = 0.0,
        shift: ArrayLike = 0.0,
        coupling: ArrayLike | None = None,
        penetration: ArrayLike | None = None,
        contact_resistance: ArrayLike | None = None,
        nonlinear: Nonlinearity | None = None,
        response_time: ArrayLike | None = None,
        slow_share: ArrayLike | None = None,
        slow_time: ArrayLike | None = None,
        highpass_time: ArrayLike | None = None,
        curvature: ArrayLike | None = None,
        curvature_amplitude: ArrayLike | None = None,
        anisotropy: ArrayLike | None = None,
        rear_biot: ArrayLike | None = None,
        unevenness: ArrayLike | None = None,
        inclusion_share: ArrayLike | None = None,
        exchange_time: ArrayLike | None = None,
        radiation: ArrayLike | None = None,
        optical_thickness: ArrayLike | None = None,
        coating_emissivity: ArrayLike | None = None,
        effects: Iterable[AbstractEffect] = (),
    ) -> None:
        arguments = locals()
        check_setup(geometry, pulse)
        for name in ("diffusivity", "contact_resistance"):
            if arguments[name] is None and geometry.unknown == name:
                raise FlashError(f"The geometry leaves a {name} open; give it to the model.")
            if arguments[name] is not None and geometry.unknown != name:
                raise FlashError(f"The geometry leaves no {name} open; drop it, or set a layer's to None.")
        if nonlinear is not None and pulse.instant:
            raise FlashError(
                "An instant pulse makes the face infinitely hot; give a nonlinear model a finite one."
            )
        if nonlinear is not None and geometry.is_layered:
            raise FlashError("A nonlinearity describes one material; use it with a slab or a shell.")
        if isinstance(biot, tuple) and len(biot) == 2:
            raise FlashError(TWO_LOSSES)

        self.geometry = geometry
        self.pulse = pulse
        self.nonlinear = nonlinear
        self.solver = None
        self.effects = _checked_effects(effects)
        for name in ARGUMENTS:
            convert = as_float if name in _ALWAYS_THERE else optional_float
            setattr(self, name, convert(arguments[name], name))

    def __check_init__(self) -> None:
        for effect in _OF_ARGUMENTS:
            given = [one.name for one in effect.parameters if getattr(self, one.name) is not None]
            if given and (refusal := effect.refusal(self.geometry)):
                raise FlashError(refusal)

    @classmethod
    def blank(cls, geometry: AbstractGeometry, pulse: AbstractPulse) -> "FlashModel":
        """The plain model with an unknown of 1. It skips the checks, which would be a tenth of a
        fit's time.
        """
        values: dict[str, Any] = dict.fromkeys(ARGUMENTS)
        values |= {name: np.asarray(ARGUMENTS[name].neutral) for name in _ALWAYS_THERE}
        values[str(geometry.unknown)] = np.ones(())
        return unchecked(
            cls, geometry=geometry, pulse=pulse, nonlinear=None, effects=(), solver=None, **values
        )

    @classmethod
    def from_material(
        cls,
        geometry: AbstractGeometry,
        pulse: AbstractPulse,
        *,
        conductivity: ArrayLike | Law,
        density: ArrayLike,
        specific_heat: ArrayLike | Law,
        energy_density: ArrayLike,
        biot: ArrayLike = 0.0,
        temperature: ArrayLike | None = None,
        emissivity: ArrayLike | None = None,
    ) -> "FlashModel":
        """A model in kelvin, from W/(m K), kg/m³, J/(kg K) and the J/m² that the heated face absorbs.

        A conductivity or specific heat that is a function of temperature, or an emissivity, makes the model
        nonlinear and needs the ambient `temperature` (K). A disc's energy is averaged over its whole face.
        """
        if geometry.is_layered:
            raise FlashError(
                "from_material describes one material; give a layered wall to FlashModel itself."
            )
        laws = [value if callable(value) else None for value in (conductivity, specific_heat)]
        linear = laws == [None, None] and emissivity is None
        if not linear and temperature is None:
            raise FlashError("A nonlinear material needs the ambient temperature; give it in kelvin.")

        def ambient(value: ArrayLike | Law, name: str) -> Array:
            number = as_float(value(jnp.asarray(temperature, float)) if callable(value) else value, name)
            holds, message = positive(number, name)
            if not is_traced(holds) and not holds.all():
                raise FlashError(message)
            return jnp.where(holds, number, jnp.nan)

        capacity = ambient(density, "density") * ambient(specific_heat, "specific_heat")
        diffusivity = ambient(conductivity, "conductivity") / capacity
        amplitude = ambient(energy_density, "energy_density") / (capacity * geometry.heated_depth)
        nonlinear = None
        if not linear and temperature is not None:
            nonlinear = Nonlinearity(
                temperature,
                conductivity=laws[0],
                heat_capacity=laws[1],
                emissivity=emissivity,
                volumetric_heat_capacity=capacity,
            )
        return cls(geometry, pulse, diffusivity, amplitude, biot, nonlinear=nonlinear)

    def rules(self) -> Rules:
        yield from self.geometry.rules()
        yield from self.pulse.rules()
        if self.nonlinear is not None:
            yield from self.nonlinear.rules()
        for parameter in PLAIN_PARAMETERS:
            if (value := getattr(self, parameter.name)) is not None:
                yield from parameter.rules(value)
        for effect in self.acting:
            yield from effect.rules()
        for effect in _OF_ARGUMENTS:
            if getattr(self, effect.size.name) is None:
                yield from self._rules_of_idle(effect)

    def _rules_of_idle(self, effect: AbstractEffect) -> Rules:
        for parameter in effect.parameters[1:]:
            if (value := getattr(self, parameter.name)) is not None:
                yield from parameter.rules(value)

    @property
    def acting(self) -> list[AbstractEffect]:
        """The effects that the model has, with its values, in the order in which they act on the signal."""
        values = vars(self)
        found = list(self.effects)
        for effect, names in _NAMES_BY_EFFECT:
            if values[names[0]] is not None:
                given = {name: values[name] for name in names if values[name] is not None}
                found.append(altered(effect, **given))
        return found

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Every parameter that the model has or can be given, by name."""
        if not self.effects:
            return ARGUMENTS
        return ARGUMENTS | {one.name: one for effect in self.effects for one in effect.parameters}

    @property
    def values(self) -> dict[str, Any]:
        """The value of each parameter that has one."""
        values = {name: getattr(self, name) for name in ARGUMENTS}
        for effect in self.effects:
            values |= {one.name: getattr(effect, one.name) for one in effect.parameters}
        return {name: value for name, value in values.items() if value is not None}

    def replace(self, **changes: Any) -> "FlashModel":
        """The model with other fields or parameters. They are not checked."""
        own = {name: changes.pop(name) for name in list(changes) if name in vars(self)}
        model = altered(self, **own)
        if not changes:
            return model
        effects = []
        for effect in model.effects:
            names = [one.name for one in effect.parameters if one.name in changes]
            effects.append(altered(effect, **{name: changes.pop(name) for name in names}))
        return paths.replace(altered(model, effects=tuple(effects)), changes)

    def with_effect(self, effect: AbstractEffect) -> "FlashModel":
        """The model with this effect switched on at its neutral size, unless it has it already."""
        if effect.size.name in self.values:
            return self
        if refusal := effect.refusal(self.geometry):
            raise FlashError(refusal)
        if effect.size.name not in ARGUMENTS:
            return altered(self, effects=(*self.effects, effect))
        return altered(self, **{effect.size.name: effect.neutral_size(self)})

    def switched_on(self, names: Iterable[str]) -> "FlashModel":
        """The model with a value for each parameter in `names` that has none, so that it can be varied."""
        absent = [name for name in names if name in ARGUMENTS and getattr(self, name) is None]
        model = self
        for effect in _OF_ARGUMENTS if absent else ():
            if effect.size.name in absent:
                model = model.with_effect(effect)
            for parameter in effect.parameters[1:]:
                if parameter.name in absent:
                    model = altered(model, **{parameter.name: np.asarray(parameter.neutral or 1.0)})
                elif (
                    effect.size.name in absent and parameter.typical and getattr(self, parameter.name) is None
                ):
                    raise FlashError(effect.needs(parameter))
        return model

    @property
    def unknown(self) -> str:
        """The name of the property that the sample leaves open."""
        if self.geometry.unknown is None:
            raise FlashError(NO_UNKNOWN)
        return self.geometry.unknown

    @property
    def wall(self) -> Wall:
        return self.geometry.wall(self.contact_resistance if self.diffusivity is None else self.diffusivity)

    @property
    def filters(self) -> list[Filter]:
        """The detector, as filters that act one after another."""
        return [stage for effect in self.acting for stage in effect.filters(self)]

    @property
    def delay(self) -> Float[Array, ""]:
        """What the pulse, the trigger and the detector's lags add to the mean time of the rise (s)."""
        delay = sum(concrete(effect.delay) for effect in self.acting)
        return delay if self.pulse.instant else delay + self.pulse.centroid

    @property
    def flash_time(self) -> Float[Array, ""]:
        """When the flash fires, on the record's clock (s)."""
        return sum(concrete(effect.flash_time) for effect in self.acting)  # type: ignore[]

    def baseline(self, times: Any) -> Any:
        """What the effects add to the signal at `times`, beyond the offset and whatever the amplitude."""
        parts = [effect.baseline(times) for effect in self.acting]
        total = sum(part for part in parts if part is not None)
        # A user's effect may answer in JAX arrays, which would draw a fit off the host.
        return concrete(total) if isinstance(times, np.ndarray) else total

    @property
    def opaque(self) -> bool:
        """Whether heat reaches the rear face by conduction through the whole wall, and in no other way."""
        return not any(effect.arrives_early for effect in self.acting)

    @property
    def starts_quietly(self) -> bool:
        """Whether the watched place stays cold for a while after the flash."""
        return self.opaque and self.geometry.watches_rear

    @property
    def is_reciprocal(self) -> bool:
        """Whether heating a shell's other face would give the same curve."""
        return self.geometry.watches_rear and not any(effect.favours_a_face for effect in self.acting)

    @property
    def lateral_options(self) -> dict[str, Any]:
        return {name: option for effect in self.acting for name, option in effect.lateral_options.items()}

    def lateral_modes(self) -> tuple[Float[Array, " modes"], Float[Array, " modes"]] | None:
        """Dimensionless rates and weights of heat flow along the faces, or None where there is none."""
        geometry = self.geometry
        for effect in self.acting:
            geometry = effect.reshape(geometry)
        return geometry.lateral_modes(self.biot, **self.lateral_options)

    @property
    def face_conductances(self) -> Float[Array, "2 2"]:
        """The heat that the inner and the outer face lose for each one's rise, in units of k/L."""
        conductances = self.biot * jnp.diag(self.wall.area(jnp.array([0.0, 1.0])))
        for effect in self.acting:
            if (further := effect.face_conductances(self)) is not None:
                conductances = conductances + further
        return conductances

    @property
    def at_a_cavity(self) -> Float[Array, ""] | float:
        """The rise at a vanishing cavity over that around it.

        It is 1, but its derivative by the radius is not 0.

        A small spherical cavity of radius r that loses heat is cooler by h·r/k. No mesh resolves that at r =
        0.
        """
        wall = self.wall
        if wall.dimension != 3 or wall.outward:
            return 1.0
        biot = self.biot if self.rear_biot is None else self.rear_biot
        of_cavity = biot * wall.inner_ratio * wall.resistances[0] / wall.widths[0]
        return 1 - jnp.where(wall.inner_ratio == 0, of_cavity, 0)

    @property
    def earliest_time(self) -> Float[Array, ""]:
        """From this time after the flash (s), the curve of `Modal` is accurate.

        At the rear face that is 0.
        """
        return self.geometry.unresolved_time(**self.lateral_options) * self.wall.time_scale

    def absorption(self, depth: Float[Array, "*shape"]) -> Float[Array, "*shape"] | None:
        """The share of the pulse that reaches a dimensionless depth, or None if the face absorbs it all."""
        travelled = self.wall.depth_of(depth)
        # Rounding must not leave the heated face a hair inside the wall, or outside it.
        travelled = jnp.where(travelled > 10 * epsilon(), travelled, 0) * self.geometry.thickness
        shares = (effect.absorbed(travelled) for effect in self.acting)
        return next((share for share in shares if share is not None), None)


_FIELDS = {field.name for field in dataclasses.fields(FlashModel)}
# The effects that are arguments of a model. The others are only weighed.
_OF_ARGUMENTS = tuple(effect for effect in EFFECTS if effect.size.name in _FIELDS)
_NAMES_BY_EFFECT = tuple((effect, [one.name for one in effect.parameters]) for effect in _OF_ARGUMENTS)
ARGUMENTS = {one.name: one for one in PLAIN_PARAMETERS}
ARGUMENTS |= {one.name: one for effect in _OF_ARGUMENTS for one in effect.parameters}
# These have a number by default, and the others None.
_ALWAYS_THERE = tuple(
    name
    for name, argument in inspect.signature(FlashModel.__init__).parameters.items()
    if isinstance(argument.default, float)
)


def argument_names(is_wanted: Callable[[AbstractEffect], bool]) -> tuple[str, ...]:
    """The model's arguments that belong to the effects for which `is_wanted` holds."""
    return tuple(one.name for effect in _OF_ARGUMENTS if is_wanted(effect) for one in effect.parameters)


def _checked_effects(effects: Iterable[AbstractEffect]) -> tuple[AbstractEffect, ...]:
    listed = (effects,) if isinstance(effects, AbstractEffect | str | type) else tuple(effects)
    taken = set(_FIELDS)
    for effect in listed:
        if not isinstance(effect, AbstractEffect):
            raise FlashError(
                f"effects takes instances of AbstractEffect here, not {effect!r}; give its value by name."
            )
        for parameter in effect.parameters:
            if parameter.name in taken:
                raise FlashError(
                    f"Two parameters are called {parameter.name}; rename that of {type(effect).__name__}."
                )
            taken.add(parameter.name)
    return listed  # type: ignore[return-value]


def check_setup(geometry: AbstractGeometry, pulse: AbstractPulse) -> None:
    if not isinstance(geometry, AbstractGeometry) or not isinstance(pulse, AbstractPulse):
        raise FlashError("Give a geometry, such as Slab(2e-3), and then a pulse, such as InstantPulse().")
    pulse._check_resolved()
