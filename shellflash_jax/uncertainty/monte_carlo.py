"""A check of linearised uncertainties by drawing the errors."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ..errors import FlashError
from ..fitting.dispatch import Estimator
from ..fitting.status import Status
from ..noise.model import Noise, NoiseLike, as_noise
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import on_host
from ..runtime.compiled import traced
from ..runtime.module import Module
from ..table import Table, Tabular
from ..text import UNITS, interval, measured
from .inputs import Measurement
from .own_estimators import UNTRACEABLE, as_estimate, noise_of

_SAMPLES_AT_ONCE = 50_000
_MOST_DRAWS = 10_000_000


class MonteCarlo(Tabular, Module):
    """What `monte_carlo` found.

    Attributes:
        quantity: What was estimated, such as "diffusivity".
        value: The estimate from the undisturbed curve, in SI.
        values: Each draw's estimate.
        uncertainties: The standard uncertainty that each draw reported, or NaN.
        statuses: Each draw's `Status` code.

    Examples:
        >>> found = sf.monte_carlo(sf.one_step_estimate, curve, slab, pulse, draws=200)
        >>> found.values.shape, bool(found.scatter > 0)
        ((200,), True)
    """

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


def _disturbances(measurement: Measurement, noise: Noise, key: PRNGKeyArray) -> tuple[Array, Array]:
    """One draw of the signal with its noise, and of the inputs' errors."""
    for_signal, for_inputs = jax.random.split(key)
    signal = measurement.curve.signal
    errors = jnp.array(measurement.deviations, float) * jax.random.normal(
        for_inputs, (len(measurement.names),)
    )
    return signal + noise.sample(for_signal, len(signal)), errors


def _outcome(measurement: Measurement, signal: Array, errors: Array) -> tuple[Array, Array, Array]:
    estimate = as_estimate(measurement(signal, errors), measurement.arguments["geometry"])  # type: ignore[arg-type]
    return estimate.value, estimate.uncertainty, estimate.status


@traced
def _traced_draws(measurement: Measurement, noise: Noise, keys: PRNGKeyArray) -> tuple[Array, Array, Array]:
    """`keys` are [chunks, draws]. The chunks take their turns, so that memory stays bounded."""
    draw = jax.vmap(lambda key: _outcome(measurement, *_disturbances(measurement, noise, key)))
    return jax.tree.map(jnp.ravel, jax.lax.map(draw, keys))


def _draws_in_turn(measurement: Measurement, noise: Noise, keys: PRNGKeyArray) -> tuple[Any, ...]:
    """The same draws for an estimator that JAX cannot trace.

    One that it refuses counts as having no result.
    """
    signals, errors = on_host(jax.vmap(lambda key: _disturbances(measurement, noise, key))(keys))
    outcomes: list[Any] = []
    for signal, own_errors in zip(signals, errors, strict=True):
        try:
            outcomes.append(_outcome(measurement, signal, own_errors))
        except FlashError:
            outcomes.append((np.nan, np.nan, np.int32(Status.NO_SOLUTION)))
    return tuple(map(np.array, zip(*outcomes, strict=True)))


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
    """Repeats an estimate with fresh noise added to the curve, and normal errors in the inputs.

    The scatter checks the uncertainty of `budget`. With a noise-free curve and a `noise`, it also measures an
    estimator's bias and coverage. An estimator that JAX cannot trace, such as one written in NumPy or
    `weigh_effects`, is run on one draw after another.

    Args:
        estimator: Such as `fit`, or your own function of (curve, geometry, pulse).
        curve: One signal.
        geometry: The sample.
        pulse: The flux on the heated face.
        inputs: Standard uncertainties in SI, by name, as for `budget`.
        noise: A `Noise` or a sigma. By default it is estimated from the data.
        draws: How many repeats, from 2 to 10,000,000.
        seed: For the random numbers.
        **options: For the estimator.

    Returns:
        Each draw's result.

    Raises:
        FlashError: If the estimator refuses the undisturbed curve.

    Examples:
        >>> drawn = sf.monte_carlo(sf.one_step_estimate, curve, slab, pulse, draws=500)
        >>> bool(0.8 < drawn.scatter / sf.one_step_estimate(curve, slab, pulse).uncertainty < 1.2)
        True
    """
    measurement = Measurement(estimator, curve, geometry, pulse, inputs, options)
    if curve.signal.ndim != 1 or not 2 <= draws <= _MOST_DRAWS:
        raise FlashError(f"monte_carlo takes one curve and from 2 to {_MOST_DRAWS:,} draws; check both.")
    estimate = as_estimate(measurement(curve.signal), geometry)
    noise = noise_of(estimate, measurement) if noise is None else as_noise(noise, len(curve.signal))

    at_once = max(_SAMPLES_AT_ONCE // len(curve.signal), 1)
    keys = jax.random.split(jax.random.key(seed), (-(-draws // at_once), at_once))
    try:
        chunks = [_traced_draws(measurement, noise, keys)]
    except UNTRACEABLE:
        wanted = keys.ravel()[:draws]
        chunks = [
            _draws_in_turn(measurement, noise, wanted[start : start + at_once])
            for start in range(0, draws, at_once)
        ]
    columns = (jnp.concatenate(parts)[:draws] for parts in zip(*chunks, strict=True))
    return MonteCarlo(estimate.quantity, estimate.value, *columns)
