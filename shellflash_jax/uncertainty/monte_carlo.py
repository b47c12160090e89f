"""A check of linearised uncertainties by drawing the errors."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray

from ..errors import FlashError
from ..fitting.dispatch import Estimator
from ..fitting.results import Estimate
from ..fitting.status import Status
from ..noise.model import Noise, NoiseLike, as_noise
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import UNTRACEABLE, Array, concrete, mean_and_scatter, on_device, on_host, stacked
from ..runtime.chunks import compiling_pays
from ..runtime.compiled import compiled, traced
from ..runtime.module import Module
from ..runtime.threads import in_threads
from ..table import Table, Tabular
from ..text import heading, interval, measured, unit_of
from .correlations import Correlations
from .fit_response import is_a_concrete_fit
from .inputs import AbstractMeasurement, Measurement
from .joint_inputs import JointMeasurement, is_joint
from .own_estimators import noise_of
from .propagation import triangular_root
from .quantities import one_estimate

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
        >>> found = sf.monte_carlo(sf.fit, curve, slab, pulse, draws=20)
        >>> found.values.shape, bool(found.scatter > 0)
        ((20,), True)
    """

    quantity: str = eqx.field(static=True)
    value: Float[Array, ""]
    values: Float[Array, " draws"]
    uncertainties: Float[Array, " draws"]
    statuses: Int[Array, " draws"]

    @property
    def scatter(self) -> Float[Array, ""]:
        """The standard deviation of the draws that gave a number: what a budget's uncertainty predicts."""
        return mean_and_scatter(concrete(self.values))[1]

    @property
    def bias(self) -> Float[Array, ""]:
        values, value = concrete((self.values, self.value))
        return mean_and_scatter(values)[0] - value

    def columns(self) -> dict[str, np.ndarray]:
        """A row for each draw, in SI, as `pandas.DataFrame` takes it."""
        return Estimate(self.quantity, self.values, self.uncertainties, self.statuses, None).columns()

    def _summary(self) -> dict[str, Any]:
        return {"quantity": self.quantity, "value": self.value, "bias": self.bias, "scatter": self.scatter}

    def _table(self) -> Table:
        scale = unit_of(self.quantity)[1]
        low, high = np.nanpercentile(np.asarray(self.values), [2.5, 97.5])
        mean = float(self.value) + float(self.bias)
        rows = [
            [heading("mean ± scatter", self.quantity), measured(mean, float(self.scatter), scale)],
            [heading("central 95 %", self.quantity), interval(low, high, scale)],
            ["draws with a warning or no result", f"{np.count_nonzero(np.asarray(self.statuses)):,}"],
        ]
        return Table("", [f"{len(self.values):,} draws", self.quantity], rows)


class _Errors(NamedTuple):
    """What is drawn: `noises` on the `signal`, or on each shot's, and errors of covariance root·rootᵀ."""

    signal: Any
    noises: list[Noise]
    root: Float[Array, "inputs inputs"]

    def drawn(self, key: PRNGKeyArray) -> tuple[Any, Array]:
        signals, structure = jax.tree.flatten(self.signal)
        *for_signals, for_inputs = jax.random.split(key, len(signals) + 1)
        each = zip(signals, self.noises, for_signals, strict=True)
        noisy = [signal + noise.sample(own, len(signal)) for signal, noise, own in each]
        of_inputs = self.root @ jax.random.normal(for_inputs, (len(self.root),))
        return jax.tree.unflatten(structure, noisy), of_inputs


def _keys(seed: int, draws: int, at_once: int) -> PRNGKeyArray:
    """As [chunks, draws]. The chunks take their turns, so that memory stays bounded."""
    return jax.random.split(jax.random.key(seed), (-(-draws // at_once), at_once))


def _outcome(
    measurement: AbstractMeasurement, of: str | None, signal: Any, errors: Array
) -> tuple[Array, Array, Array]:
    estimate = one_estimate(measurement(signal, errors), of)  # type: ignore[arg-type]
    return estimate.value, estimate.uncertainty, estimate.status


@traced
def _traced_draws(
    measurement: AbstractMeasurement, of: str | None, errors: _Errors, keys: PRNGKeyArray
) -> Any:
    draw = jax.vmap(lambda key: _outcome(measurement, of, *errors.drawn(key)))
    return jax.tree.map(jnp.ravel, jax.lax.map(draw, keys))


@compiled
def _chunk_of_errors(errors: _Errors, keys: Array) -> tuple[Array, Array]:
    return jax.vmap(errors.drawn)(jax.random.wrap_key_data(keys))


def _draws_in_turn(
    measurement: AbstractMeasurement, of: str | None, errors: _Errors, keys: PRNGKeyArray, draws: int
) -> Any:
    """The same draws, one after another. One that the estimator refuses counts as having no result."""

    def outcome(drawn: tuple[Array, Array]) -> Any:
        try:
            return on_host(_outcome(measurement, of, *drawn))
        except FlashError:
            return np.nan, np.nan, np.int32(Status.NO_SOLUTION)

    # A user's function may not be safe in threads.
    each: Any = in_threads if is_a_concrete_fit(measurement) else map
    outcomes: list[Any] = []
    for chunk in np.asarray(jax.random.key_data(keys)):
        stacks = on_host(_chunk_of_errors(errors, chunk))
        drawn = [jax.tree.map(operator.itemgetter(row), stacks) for row in range(len(chunk))]
        outcomes += each(outcome, drawn[: draws - len(outcomes)])
    return tuple(map(np.array, zip(*outcomes, strict=True)))


def _of_one_curve(
    measurement: Measurement, noise: NoiseLike | None, of: str | None
) -> tuple[AbstractMeasurement, Estimate, list[Noise]]:
    """The measurement to repeat, its undisturbed estimate, and the noise to draw."""
    if noise is not None and measurement.weighs_by_noise:
        measurement = measurement.told(noise)
    estimate = one_estimate(measurement(measurement.signal), of)
    if noise is None:
        noise = noise_of(estimate, measurement)
        if measurement.weighs_by_noise:  # the added noise would otherwise count twice in its weights
            measurement = measurement.told(noise)
    return measurement, estimate, [as_noise(noise, len(measurement.signal))]


def _of_several_shots(
    measurement: JointMeasurement, noise: Any, of: str | None
) -> tuple[AbstractMeasurement, Estimate, list[Noise]]:
    """The same for a joint fit, which always weighs its shots by their noise."""
    returned = (measurement if noise is None else measurement.told(noise))(measurement.signal)
    if not hasattr(returned, "noises"):
        raise FlashError("With a list of shots, the estimator must return what fit_joint does; pass that on.")
    noises = list(concrete(returned.noises))
    return measurement.told(noises), one_estimate(returned, of), noises


def monte_carlo(
    estimator: Estimator,
    curve: Thermogram | Sequence[Sequence[Any]],
    geometry: AbstractGeometry | None = None,
    pulse: AbstractPulse | None = None,
    *,
    inputs: Mapping[str, ArrayLike] | None = None,
    noise: NoiseLike | None = None,
    draws: int = 2000,
    seed: int = 0,
    of: str | None = None,
    correlations: Correlations | None = None,
    **options: Any,
) -> MonteCarlo:
    """Repeats an estimate with fresh noise added to the curve, and normal errors in inputs and priors.

    The scatter checks the uncertainty of `budget`. With a noise-free curve and a `noise`, it also measures an
    estimator's bias and coverage. An estimator that JAX cannot trace, such as one written in NumPy or
    `weigh_effects`, is run on one draw after another.

    Args:
        estimator: Such as `fit`, or your own function of (curve, geometry, pulse).
        curve: One signal. For `fit_joint`, its list of shots, with no geometry or pulse beside it.
        geometry: The sample.
        pulse: The flux on the heated face.
        inputs: Standard uncertainties in SI, by name, as for `budget`.
        noise: A `Noise` or a sigma, or a list with one for each shot. By default it is estimated.
        draws: How many repeats, from 2 to 10,000,000.
        seed: For the random numbers.
        of: Another free parameter of a fit, as for `budget`.
        correlations: Of the inputs, as for `budget`.
        **options: For the estimator.

    Returns:
        Each draw's result.

    Raises:
        FlashError: If the estimator refuses the undisturbed curve.

    Examples:
        >>> drawn = sf.monte_carlo(sf.fit, curve, slab, pulse, draws=200)
        >>> bool(0.8 < drawn.scatter / sf.fit(curve, slab, pulse).uncertainty < 1.2)
        True
    """
    asked: Any
    if is_joint(curve, geometry, pulse):
        asked = JointMeasurement(estimator, curve, inputs, options, correlations)  # type: ignore[arg-type]
    else:
        asked = Measurement(estimator, curve, geometry, pulse, inputs, options, correlations)  # type: ignore[arg-type]
    if any(one.signal.ndim != 1 for one in asked.curves) or not 2 <= draws <= _MOST_DRAWS:
        raise FlashError(f"monte_carlo takes one curve and from 2 to {_MOST_DRAWS:,} draws; check both.")
    set_up: Any = _of_several_shots if isinstance(asked, JointMeasurement) else _of_one_curve
    measurement, estimate, noises = set_up(asked, noise, of)

    root = stacked(measurement.deviations)[:, None] * triangular_root(measurement.correlations)
    errors = _Errors(measurement.signal, noises, root)
    samples = sum(len(one.signal) for one in measurement.curves)
    keys = _keys(seed, draws, max(_SAMPLES_AT_ONCE // samples, 1))
    if is_a_concrete_fit(measurement) and not compiling_pays(draws):
        columns = _draws_in_turn(measurement, of, errors, keys, draws)
    else:
        try:
            columns = _traced_draws(measurement, of, errors, keys)
        except UNTRACEABLE:
            columns = _draws_in_turn(measurement, of, errors, keys, draws)
    return on_device(
        MonteCarlo(estimate.quantity, estimate.value, *(column[:draws] for column in concrete(columns)))
    )
