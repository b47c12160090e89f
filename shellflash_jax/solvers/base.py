"""What every solver offers, and the checks around a solve."""

import abc
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..errors import FlashError
from ..physics.model import FlashModel
from ..runtime.arrays import is_traced, namespace
from ..runtime.precision import epsilon


class AbstractSolver(eqx.Module):
    """Turns a model into its curve. A subclass needs `rise`, written in JAX.

    Unless it sets `applies_filters`, a model whose detector has a lag or AC coupling is refused.
    """

    applies_filters: ClassVar[bool] = False

    @abc.abstractmethod
    def rise(self, model: FlashModel, times: Float[Array, " samples"]) -> Float[Array, " samples"]:
        """The rise over the amplitude, at `times` (s) since the flash."""

    @property
    def roughness(self) -> float:
        """How far `rise` may jitter as a parameter changes smoothly. An optimiser can resolve no less."""
        return 30 * epsilon()

    def signal(self, model: FlashModel, times: Float[Array, " samples"]) -> Float[Array, " samples"]:
        """The model's signal, with no checks."""
        if not self.applies_filters and model.filters:
            raise FlashError(
                f"{type(self).__name__} does not apply the detector's filters; use Modal() or FiniteVolume()."
            )
        rise = self.rise(model, times - model.shift)
        if model.curvature is not None:
            level = 1 if model.curvature_amplitude is None else model.amplitude / model.curvature_amplitude
            rise = rise * (1 + model.curvature * level * rise)
        return model.amplitude * rise + model.offset + model.drift * times


def check_times(times: Float[Array, " samples"]) -> None:
    if times.ndim != 1 or times.size == 0:
        raise FlashError(
            f"times must be a list of at least one time, not of shape {times.shape}; reshape it."
        )
    if not is_traced(times) and not (np.isfinite(times).all() and (np.diff(np.asarray(times)) > 0).all()):
        raise FlashError("times must be finite and increase; sort them and drop repeats.")


def nan_unless_valid(values: Array, model: FlashModel, times: Float[Array, " samples"]) -> Array:
    xp = namespace(values, model, times)
    return xp.where(model.is_valid() & xp.all(xp.diff(times) > 0), values, np.nan)


def check_solved(values: Array) -> None:
    if not is_traced(values) and not np.isfinite(values).all():
        raise FlashError(
            "The solver failed; check that the material's laws stay positive, or loosen its tolerance."
        )
