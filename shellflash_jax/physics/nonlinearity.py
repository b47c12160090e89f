"""Properties that change with temperature, and radiation from the faces."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from ..errors import FlashError
from ..runtime.arrays import UNTRACEABLE, Array
from .checks import Checked, Rules, as_float, optional_float, positive

STEFAN_BOLTZMANN = 5.670374419e-8

Law = Callable[[Float[Array, "*shape"]], Float[Array, "*shape"]]


class Nonlinearity(Checked):
    """What makes a model nonlinear. Only `FiniteVolume` solves such a model.

    A law is a function of absolute temperature, written in JAX. It is used relative to its value at the
    ambient temperature, at which the model's diffusivity holds. Make it an Equinox module to fit the numbers
    in it.

    Args:
        temperature: The ambient one (K).
        conductivity: The law k(T).
        heat_capacity: The law c(T).
        emissivity: With which the faces radiate, on top of the Biot number's linear loss.
        volumetric_heat_capacity: ρc (J/(m³ K)) at the ambient temperature, which radiation needs.
        final_rise: The model's amplitude in kelvin. Leave it out when the signal is in kelvin.

    Raises:
        FlashError: If a value is not physical, or JAX cannot trace a law.

    Examples:
        >>> laws = sf.Nonlinearity(300.0, conductivity=lambda kelvin: 1 / kelvin)
        >>> round(float(laws.relative(laws.conductivity, jnp.asarray(100.0))), 2)
        0.75
    """

    temperature: Float[Array, ""]
    conductivity: Law | None
    heat_capacity: Law | None
    emissivity: Float[Array, ""] | None
    volumetric_heat_capacity: Float[Array, ""] | None
    final_rise: Float[Array, ""] | None

    def __init__(
        self,
        temperature: ArrayLike,
        *,
        conductivity: Law | None = None,
        heat_capacity: Law | None = None,
        emissivity: ArrayLike | None = None,
        volumetric_heat_capacity: ArrayLike | None = None,
        final_rise: ArrayLike | None = None,
    ) -> None:
        if emissivity is not None and volumetric_heat_capacity is None:
            raise FlashError("Radiation needs the sample's volumetric_heat_capacity; give it too.")
        self.temperature = as_float(temperature, "temperature")
        # A law's Python floats become arrays, which a fit can free.
        self.conductivity, self.heat_capacity = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, float) if isinstance(leaf, float) else leaf,
            (conductivity, heat_capacity),
        )
        self.emissivity = optional_float(emissivity, "emissivity")
        self.volumetric_heat_capacity = optional_float(volumetric_heat_capacity, "volumetric_heat_capacity")
        self.final_rise = optional_float(final_rise, "final_rise")

    def rules(self) -> Rules:
        for name in ("temperature", "volumetric_heat_capacity", "final_rise"):
            if getattr(self, name) is not None:
                yield positive(getattr(self, name), name)
        if self.emissivity is not None:
            yield (
                (self.emissivity >= 0) & (self.emissivity <= 1),
                "emissivity must lie from 0 to 1; check it.",
            )

    def relative(self, law: Law | None, rise: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """A property at `rise` kelvin above the ambient temperature, over its ambient value."""
        if law is None:
            return jnp.ones_like(rise)
        try:
            return law(self.temperature + rise) / law(self.temperature) * jnp.ones_like(rise)
        except UNTRACEABLE as error:
            raise FlashError(
                "JAX cannot trace a material law; "
                "write it with jax.numpy, such as jnp.interp for np.interp and "
                "jnp.where for if."
            ) from error

    def _try_out(self) -> list[Array]:
        rise = jnp.zeros(2)
        return [self.relative(self.conductivity, rise), self.relative(self.heat_capacity, rise)]

    def radiative_speed(self, rise: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """h/ρc (m/s) with h·rise = εσ(T⁴ − T₀⁴), factored so that a weak pulse does not cancel."""
        if self.emissivity is None or self.volumetric_heat_capacity is None:
            return jnp.zeros_like(rise)
        hot = self.temperature + rise
        cold = self.temperature
        transfer = self.emissivity * STEFAN_BOLTZMANN * (hot + cold) * (hot**2 + cold**2)
        return transfer / self.volumetric_heat_capacity
