"""A check of linearised uncertainties by drawing the errors."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ..errors import FlashError
from ..fitting.dispatch import Estimator
from ..fitting.status import Status
from ..noise.model import Noise, NoiseLike, as_noise
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..table import Table, Tabular
from ..text import UNITS, interval, measured
from .budget import noise_budget
from .inputs import Measurement

_SAMPLES_AT_ONCE = 50_000


class MonteCarlo(Tabular, eqx.Module):
    """Each draw's estimate, own standard uncertainty and status, about the undisturbed `value`."""

    quantity: str = eqx.field(static=True)
    value: Float[Array, ""]
    values: Float[Array, " draws"]
    uncertainties: Float[Array, " draws"]
    statuses: Int[Array, " draws"]

    @property
    def scatter(self) -> Float[Array, ""]:
        """The standard deviation of the draws that gave a number: what a budget's uncertainty predicts."""
        return jnp.nanstd(self.values, ddof=1)

    @property
    def bias(self) -> Float[Array, ""]:
        return jnp.nanmean(self.values) - self.value

    def _table(self) -> Table:
        unit, scale = UNITS[self.quantity]
        low, high = jnp.nanpercentile(self.values, jnp.array([2.5, 97.5])).tolist()
        rows = [
            [f"mean ± scatter ({unit})", measured(float(self.value + self.bias), float(self.scatter), scale)],
            [f"central 95 % ({unit})", interval(low, high, scale)],
            ["draws with a warning or no result", f"{int(jnp.sum(self.statuses != Status.OK)):,}"],
        ]
        return Table("", [f"{len(self.values):,} draws", self.quantity], rows)


@eqx.filter_jit
def _draw(measurement: Measurement, noise: Noise, keys: PRNGKeyArray) -> tuple[Array, Array, Array]:
    signal = measurement.curve.signal

    def one(key: PRNGKeyArray) -> tuple[Array, Array, Array]:
        for_signal, for_inputs = jax.random.split(key)
        errors = measurement.deviations * jax.random.normal(for_inputs, measurement.deviations.shape)
        result = noise_budget(measurement(signal + noise.sample(for_signal, len(signal)), errors))
        return result.value, result.deviations[0], result.status

    return jax.vmap(one)(keys)


def monte_carlo(
    estimator: Estimator,
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    inputs: Mapping[str, ArrayLike] | None = None,
    noise: NoiseLike | None = None,
    draws: int = 2000,
    seed: int = 0,
    **options: Any,
) -> MonteCarlo:
    """Repeats an estimate with fresh noise added to `curve` and normal errors in the `inputs`.

    The arguments are those of `budget`, whose uncertainty the scatter checks. Give a noise-free curve and a
    `noise` to measure an estimator's bias and coverage.
    """
    measurement = Measurement(estimator, curve, geometry, pulse, inputs, options)
    if curve.signal.ndim != 1 or not 2 <= draws <= 10_000_000:
        raise FlashError("monte_carlo takes one curve and from 2 to 10,000,000 draws; check both.")
    estimate = measurement(curve.signal)
    noise = getattr(estimate, "noise", None) if noise is None else as_noise(noise, len(curve.signal))
    if noise is None:
        raise FlashError("This estimator reports no noise; give the signal's noise=.")
    at_once = max(_SAMPLES_AT_ONCE // len(curve.signal), 1)
    keys = jax.random.split(jax.random.key(seed), (-(-draws // at_once), at_once))
    chunks = [_draw(measurement, noise, chunk) for chunk in keys]
    centre = noise_budget(estimate)
    return MonteCarlo(
        centre.quantity,
        centre.value,
        *(jnp.concatenate(parts)[:draws] for parts in zip(*chunks, strict=True)),
    )
