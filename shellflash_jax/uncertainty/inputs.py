"""An estimator as a function of its signal and of errors in its other inputs."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..errors import FlashError
from ..fitting.dispatch import Estimator
from ..fitting.problem import VALUES, check_curve
from ..fitting.results import Estimate
from ..physics import paths
from ..physics.checks import as_float
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import is_traced


class Measurement(eqx.Module):
    """`names` are the uncertain inputs as given, and `deviations` their standard uncertainties."""

    estimator: Estimator
    curve: Thermogram
    arguments: dict[str, Any]
    names: tuple[str, ...] = eqx.field(static=True)
    full_names: tuple[str, ...] = eqx.field(static=True)
    deviations: Float[Array, " inputs"]

    def __init__(
        self,
        estimator: Estimator,
        curve: Thermogram,
        geometry: AbstractGeometry,
        pulse: AbstractPulse,
        inputs: Mapping[str, ArrayLike] | None,
        options: Mapping[str, Any],
    ) -> None:
        check_curve(curve)
        inputs = inputs or {}
        numbers = {name: as_float(options[name], name) for name in VALUES if options.get(name) is not None}
        self.estimator = estimator
        self.curve = curve
        self.arguments = {
            **options,
            **numbers,
            "geometry": geometry,
            "pulse": pulse,
            "flash_time": jnp.zeros(()),
        }
        self.names = tuple(inputs)
        self.full_names = tuple(self._resolve(name) for name in inputs)
        self.deviations = jnp.array([as_float(value, name) for name, value in inputs.items()], float)
        if len(set(self.full_names)) < len(inputs):
            raise FlashError(f"The inputs {', '.join(inputs)} name one number twice; drop the repeat.")
        if not is_traced(self.deviations) and not np.all((self.deviations >= 0) & (self.deviations < np.inf)):
            raise FlashError(
                "Each input needs a finite standard uncertainty that is not negative; check them."
            )

    def _resolve(self, name: str) -> str:
        first, *others = paths.resolve(self.arguments, name)
        if others:
            raise FlashError(f"{name!r} holds several numbers; name one, such as {first!r}.")
        return first

    def __call__(
        self, signal: Float[Array, " samples"], errors: Float[Array, " inputs"] | None = None
    ) -> Estimate:
        arguments, times = dict(self.arguments), self.curve.times
        if errors is not None and self.names:
            moved = {
                name: paths.get(arguments, name) + errors[index] for index, name in enumerate(self.full_names)
            }
            arguments = paths.replace(arguments, moved)
        geometry, pulse, flash_time = (arguments.pop(name) for name in ("geometry", "pulse", "flash_time"))
        if "flash_time" in self.full_names:
            times = times - flash_time
        return self.estimator(Thermogram(times, signal, self.curve.mask), geometry, pulse, **arguments)
