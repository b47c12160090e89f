"""The whole experiment: a sample, a pulse and the parameters that a fit can free."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..errors import FlashError
from ..runtime.arrays import is_traced
from .checks import Checked, Rules, as_float, finite, non_negative, optional_float, positive
from .detector import Filter
from .disc import Disc
from .geometry import AbstractGeometry
from .layers import LayeredWall
from .nonlinearity import Law, Nonlinearity
from .pulse import AbstractPulse
from .wall import Wall

NO_PLANE = "anisotropy needs heat that spreads along a plate; give a disc with a spot and a view."
NO_SLOW_TIME = "slow_share needs a slow_time; give that too, or free it."


class FlashModel(Checked):
    """signal(t) = offset + drift·t + amplitude·u·(1 + curvature·u), where u is the rise at t − shift as the
    detector's filters pass it, and a loss-free rise ends at 1.

    - `diffusivity` (m²/s), or `contact_resistance` (m² K/W): the property that the geometry leaves open.
    - `amplitude`, `offset`: in the signal's units. `drift`: per second. `shift` (s): when the flash fires.
    - `biot`: hL/k, with the same h on every face.
    - `coupling`: the faces exchange coupling·(k/L)·(T_front − T_rear). None for an opaque sample.
    - `penetration` (m): the pulse is absorbed as exp(−depth/penetration). None for absorption at the face.
    - `anisotropy`: a disc's in-plane diffusivity over `diffusivity`, which is through its plane. None for 1.
    - `nonlinear`: a `Nonlinearity`, or None.
    - `response_time` (s): the detector's lag, the filter 1/(1 + s·response_time).
    - `slow_share`, `slow_time` (s): that share of the signal passes a second such lag.
    - `highpass_time` (s): AC coupling, the filter s·highpass_time/(1 + s·highpass_time).
    - `curvature`: how the signal bends with its level. This and each filter is None for an ideal detector.
    - `curvature_amplitude`: the amplitude at which the curvature holds, if not the model's own.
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
    ) -> None:
        check_setup(geometry, pulse)
        for name, value in (("diffusivity", diffusivity), ("contact_resistance", contact_resistance)):
            if value is None and geometry.unknown == name:
                raise FlashError(f"The geometry leaves a {name} open; give it to the model.")
            if value is not None and geometry.unknown != name:
                raise FlashError(f"The geometry leaves no {name} open; drop it, or set a layer's to None.")
        if nonlinear is not None and pulse.instant:
            raise FlashError(
                "An instant pulse makes the face infinitely hot; give a nonlinear model a finite one."
            )
        if nonlinear is not None and isinstance(geometry, LayeredWall):
            raise FlashError("A nonlinearity describes one material; use it with a slab or a shell.")
        if anisotropy is not None and not isinstance(geometry, Disc):
            raise FlashError(NO_PLANE)
        self.geometry = geometry
        self.pulse = pulse
        self.diffusivity = optional_float(diffusivity, "diffusivity")
        self.amplitude = as_float(amplitude, "amplitude")
        self.biot = as_float(biot, "biot")
        self.offset = as_float(offset, "offset")
        self.drift = as_float(drift, "drift")
        self.shift = as_float(shift, "shift")
        self.coupling = optional_float(coupling, "coupling")
        self.penetration = optional_float(penetration, "penetration")
        self.contact_resistance = optional_float(contact_resistance, "contact_resistance")
        self.nonlinear = nonlinear
        self.response_time = optional_float(response_time, "response_time")
        self.slow_share = optional_float(slow_share, "slow_share")
        self.slow_time = optional_float(slow_time, "slow_time")
        self.highpass_time = optional_float(highpass_time, "highpass_time")
        self.curvature = optional_float(curvature, "curvature")
        self.curvature_amplitude = optional_float(curvature_amplitude, "curvature_amplitude")
        self.anisotropy = optional_float(anisotropy, "anisotropy")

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
        if isinstance(geometry, LayeredWall):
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
        wall = geometry.wall(diffusivity)
        depth = geometry.thickness * wall.volume(jnp.zeros(()), jnp.ones(())) / wall.area(1.0 - wall.outward)
        amplitude = ambient(energy_density, "energy_density") / (capacity * depth)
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
        if self.diffusivity is not None:
            yield positive(self.diffusivity, "diffusivity")
        for name in ("amplitude", "offset", "drift", "shift", "curvature"):
            if getattr(self, name) is not None:
                yield finite(getattr(self, name), name)
        for name in ("biot", "coupling", "penetration", "contact_resistance", "response_time", "slow_time"):
            if getattr(self, name) is not None:
                yield non_negative(getattr(self, name), name)
        if self.slow_share is not None:
            yield (
                (self.slow_share >= 0) & (self.slow_share <= 1),
                "slow_share must lie from 0 to 1; check it.",
            )
            if self.slow_time is None:
                yield self.slow_share == 0, NO_SLOW_TIME
        if self.anisotropy is not None:
            yield positive(self.anisotropy, "anisotropy")
        if self.curvature_amplitude is not None:
            yield positive(abs(self.curvature_amplitude), "The size of curvature_amplitude")
        if self.highpass_time is not None:
            yield self.highpass_time > 0, "highpass_time must be above zero; leave it out for DC coupling."

    @property
    def wall(self) -> Wall:
        return self.geometry.wall(self.contact_resistance if self.diffusivity is None else self.diffusivity)

    @property
    def filters(self) -> list[Filter]:
        """The detector, as filters that act one after another."""
        lags = ((1.0, self.response_time), (self.slow_share, self.slow_time))
        filters = [
            Filter.lag(share, time, self.wall.time_scale)
            for share, time in lags
            if share is not None and time is not None
        ]
        return filters if self.highpass_time is None else [*filters, Filter.highpass(self.highpass_time)]

    @property
    def delay(self) -> Float[Array, ""]:
        """What the pulse, the trigger and the detector's lags add to the mean time of the rise (s)."""
        delay = self.pulse.centroid + self.shift if not self.pulse.instant else self.shift
        if self.response_time is not None:
            delay = delay + self.response_time
        if self.slow_share is not None and self.slow_time is not None:
            delay = delay + self.slow_share * self.slow_time
        return delay

    @property
    def opaque(self) -> bool:
        """Whether heat reaches the rear face by conduction through the whole wall, and in no other way."""
        return self.coupling is None and self.penetration is None

    @property
    def _starts_quietly(self) -> bool:
        return self.opaque and self.geometry.face == "rear"

    @property
    def _along_plane(self) -> tuple[Float[Array, ""], ...]:
        """The further argument of a disc's lateral methods, if there is one."""
        return () if self.anisotropy is None else (self.anisotropy,)

    @property
    def earliest_time(self) -> Float[Array, ""]:
        """From this time after the flash (s), the curve of `Modal` is accurate. At the rear
        face that is 0.
        """
        geometry = self.geometry
        share: Any = 2e-5 * (geometry.face == "front")
        if share and isinstance(geometry, Disc) and geometry.spreads_heat:
            # The last radial mode must have faded too.
            aspect = geometry.diameter / (2 * geometry.thickness)
            along_plane = 1 if self.anisotropy is None else self.anisotropy
            share += 10 * (aspect / (math.pi * geometry.radial_modes)) ** 2 / along_plane
        return share * self.wall.time_scale

    def absorption(self, depth: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The share of the pulse that reaches a dimensionless depth, measured from the inner face."""
        assert self.penetration is not None
        travelled = jnp.maximum(depth if self.wall.outward else 1 - depth, 0)
        return jnp.exp(-travelled / jnp.maximum(self.penetration / self.geometry.thickness, 1e-6))


def check_setup(geometry: AbstractGeometry, pulse: AbstractPulse) -> None:
    if not isinstance(geometry, AbstractGeometry) or not isinstance(pulse, AbstractPulse):
        raise FlashError("Give a geometry, such as Slab(2e-3), and then a pulse, such as InstantPulse().")
