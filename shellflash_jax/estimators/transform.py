"""An integral method that allows heat loss and a finite record."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..physics.geometry import AbstractGeometry
from ..physics.model import FlashModel
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..solvers.modal import Modal
from . import record
from .entry import given_noise, run, template_model
from .estimate import Estimate
from .matching import Sums, match
from .noise import Noise, NoiseLike
from .outline import outline

# In inverse half-rise times. Together they span the shapes by which diffusivity, loss and offset act.
_DECAYS = (0.04, 0.25, 0.6, 1.3, 2.8)


class _Options(NamedTuple):
    offset_given: bool
    noise: Noise | None


class _Transforms(eqx.Module):
    """The model's transforms over the record, in closed form, and its baseline before the flash."""

    decays: Float[Array, " decays"]
    span: Float[Array, " 2"]
    of_offset: Sums
    mixing: Float[Array, "sums sums"]

    def __call__(self, model: FlashModel) -> Sums:
        modes = Modal().modes(model)
        start, end = jax.vmap(lambda time: modes.transform(model.pulse, self.decays, time))(self.span)
        return self.mixing @ (
            model.amplitude * jnp.append((end - start) * self.decays, 0) + model.offset * self.of_offset
        )


def _kernel(curve: Thermogram, model: FlashModel, options: _Options) -> Estimate:
    rough = outline(curve, model)
    decays = jnp.array(_DECAYS) / rough.crossings[1]
    fading = decays[:, None] * jnp.exp(-jnp.outer(decays, jnp.maximum(curve.times, 0)))
    weights = jnp.vstack([fading * record.trapezoid(curve)[None], record.mean_over(curve, curve.times < 0)])
    # Sums made independent under white noise are weighted as well as they can be.
    overlap = weights @ weights.T
    ridge = jnp.diag(jnp.diagonal(overlap) * 1e-5 + (jnp.diagonal(overlap) == 0))
    whitening = jnp.linalg.cholesky((overlap + ridge) * curve.used.sum())
    mixing = jax.scipy.linalg.solve_triangular(whitening, jnp.eye(len(overlap)), lower=True)
    return match(
        curve,
        model,
        rough,
        options.noise,
        weights=mixing @ weights,
        predict=_Transforms(decays, jnp.array(record.span(curve)), weights.sum(axis=1), mixing),
        offset_given=options.offset_given,
        loses_heat=True,
        cases=[],
    )


def transform_estimate(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    offset: ArrayLike | None = None,
    noise: NoiseLike | None = None,
) -> Estimate:
    """Matches ∫ T(t)·exp(−st) dt over the record, at five values of s, with the model's closed form.

    That fixes diffusivity, amplitude, Biot number and, unless it is given, the `offset`. The integrals stop
    where the record does, so nothing is assumed of the unrecorded tail.
    """
    model = template_model(geometry, pulse, offset=offset)
    return run(_kernel, curve, model, _Options(offset is not None, given_noise(noise, curve)))
