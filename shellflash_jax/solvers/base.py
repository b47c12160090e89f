"""What every solver offers, and the checks around a solve."""

import abc
import functools
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..errors import FlashError
from ..physics.effects.base import AbstractEffect, Rise
from ..physics.model import FlashModel
from ..runtime.arrays import Array, is_traced, namespace
from ..runtime.module import Module
from ..runtime.precision import epsilon


def _distorted(effect: AbstractEffect, rise: Rise, model: FlashModel, times: Array) -> Array:
    return effect.distort(rise, times, model)


class AbstractSolver(Module):
    """Turns a model into its curve. A subclass needs `rise`, written in JAX.

    Unless it sets `applies_filters`, a model whose detector has a lag or a high pass is refused. Its array
    fields can be freed in a fit, as "solver.name".

    Examples:
        >>> class Parker(sf.AbstractSolver):
        ...     def rise(self, model, times):
        ...         order = jnp.arange(1, 60)[None]
        ...         decays = jnp.exp(-((jnp.pi * order) ** 2) * times[:, None] / model.wall.time_scale)
        ...         return 1 + 2 * jnp.sum((-1) ** order * decays, axis=1)
        >>> model = sf.FlashModel(slab, sf.InstantPulse(), 1e-5)
        >>> round(float(sf.simulate(model, [0.0555], solver=Parker())[0]), 2)
        0.5
    """

    applies_filters: ClassVar[bool] = False
    # Whether `rise` takes its times in any order, and so a record in any parts.
    takes_any_times: ClassVar[bool] = False

    @abc.abstractmethod
    def rise(self, model: FlashModel, times: Float[Array, " samples"]) -> Float[Array, " samples"]:
        """The rise over the amplitude, at `times` (s) since the flash."""

    @property
    def roughness(self) -> float:
        """How far `rise` may jitter as a parameter changes smoothly. An optimiser can resolve no less."""
        return 30 * epsilon()

    def _rise_at(self, model: FlashModel, times: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """A user's effect may ask for the rise at times of any shape and order."""
        flat = jnp.ravel(times)
        if self.takes_any_times or not model.effects:
            return self.rise(model, flat).reshape(jnp.shape(times))
        order = jnp.argsort(flat)
        return self.rise(model, flat[order])[jnp.argsort(order)].reshape(jnp.shape(times))

    def signal(self, model: FlashModel, times: Float[Array, " samples"]) -> Float[Array, " samples"]:
        """The model's signal, with no checks."""
        if not self.applies_filters and model.filters:
            raise FlashError(
                f"{type(self).__name__} does not apply the detector's filters; use Modal() or FiniteVolume()."
            )
        rise: Rise = functools.partial(self._rise_at, model)
        for effect in model.acting:
            rise = functools.partial(_distorted, effect, rise, model)
        return model.amplitude * rise(times) + model.offset + model.baseline(times)


class ModelsSolver(AbstractSolver):
    """Hands the work to the solver that the model carries, whose numbers are being fitted."""

    jitter: float = eqx.field(static=True)
    applies_filters: bool = eqx.field(static=True)  # type: ignore[misc]

    @property
    def roughness(self) -> float:
        return self.jitter

    def rise(self, model: FlashModel, times: Float[Array, " samples"]) -> Float[Array, " samples"]:
        return model.solver.rise(model, times)

    def signal(self, model: FlashModel, times: Float[Array, " samples"]) -> Float[Array, " samples"]:
        return model.solver.signal(model, times)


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
