"""An estimator as a function of its signal and of errors in its other inputs."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..errors import FlashError
from ..fitting.dispatch import Estimator
from ..fitting.problem import VALUES, check_curve
from ..physics import paths
from ..physics.checks import as_float
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import concrete, is_traced
from ..runtime.module import Module
from .propagation import Uncertain


class Measurement(Module):
    """`names` are the uncertain inputs as given, and `deviations` their standard uncertainties."""

    estimator: Estimator
    curve: Thermogram
    arguments: dict[str, Any]
    names: tuple[str, ...] = eqx.field(static=True)
    full_names: tuple[str, ...] = eqx.field(static=True)
    deviations: list[Float[Array, ""]]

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
            "flash_time": np.zeros(()),
        }
        self.names = tuple(inputs)
        self.full_names = tuple(self._resolve(name) for name in inputs)
        self.deviations = concrete([as_float(value, name) for name, value in inputs.items()])
        if len(set(self.full_names)) < len(inputs):
            raise FlashError(f"The inputs {', '.join(inputs)} name one number twice; drop the repeat.")
        if not is_traced(self.deviations) and not all(0 <= one < np.inf for one in self.deviations):
            raise FlashError(
                "Each input needs a finite standard uncertainty that is not negative; check them."
            )

    def _resolve(self, name: str) -> str:
        first, *others = paths.resolve(self.arguments, name)
        if others:
            raise FlashError(f"{name!r} holds several numbers; name one, such as {first!r}.")
        return first

    @property
    def errors(self) -> list[Uncertain]:
        """Each input's error, which is 0 within its standard uncertainty."""
        return [
            Uncertain.measured(name, 0.0, one) for name, one in zip(self.names, self.deviations, strict=True)
        ]

    def moved(
        self, signal: Float[Array, " samples"], errors: Sequence[Any]
    ) -> tuple[Thermogram, dict[str, Any]]:
        """The curve and the estimator's other arguments, when the inputs are off by `errors`."""
        arguments = dict(self.arguments)
        if len(errors):
            values = concrete(paths.get_all(arguments, self.full_names))
            moved = {
                name: value + error
                for name, value, error in zip(self.full_names, values, errors, strict=True)
            }
            arguments = paths.replace(arguments, moved)
        flash_time = arguments.pop("flash_time")
        times = self.curve.times - flash_time if "flash_time" in self.full_names else self.curve.times
        return Thermogram(times, signal, self.curve.mask), arguments

    def __call__(self, signal: Float[Array, " samples"], errors: Sequence[Any] = ()) -> Any:
        curve, arguments = self.moved(signal, errors)
        return self.estimator(curve, arguments.pop("geometry"), arguments.pop("pulse"), **arguments)
