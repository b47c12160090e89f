"""The budget of any estimator: the signal's noise, and the inputs that were given an uncertainty."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .. import estimators
from ..errors import FlashError
from ..fitting.dispatch import Estimator
from ..fitting.results import Estimate
from ..noise.model import NoiseLike, as_noise
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import UNTRACEABLE, at_least_zero, concrete
from .budget import Budget
from .correlations import Correlations
from .fit_response import fit_by_inputs
from .inputs import PRIOR, AbstractMeasurement, Measurement
from .joint_inputs import JointMeasurement
from .own_estimators import with_uncertainty
from .propagation import MODEL, SIGNAL_NOISE, Uncertain, propagate
from .quantities import as_estimate, one_estimate


def as_uncertain(returned: Any) -> Uncertain:
    """An estimate as a number whose inputs are its noise and, if it was weighed, the choice of model."""
    estimate: Any = returned if isinstance(returned, Estimate) else as_estimate(returned)
    value, uncertainty = concrete((estimate.value, estimate.uncertainty))
    freedom = np.inf if estimate.noise is None else concrete(estimate.noise.degrees_of_freedom)
    if not getattr(estimate, "effects", None):
        return Uncertain.measured(SIGNAL_NOISE, value, uncertainty, freedom)
    of_noise = Uncertain.measured(SIGNAL_NOISE, value, estimate.noise_uncertainty, freedom)
    return of_noise.with_errors_of(Uncertain.measured(MODEL, 0.0, estimate.model_uncertainty))


def _by_inputs(
    estimated: Callable[[list], Any], measurement: AbstractMeasurement, of: str | None, value: Any
) -> Uncertain:
    def moved(errors: list) -> Any:
        return as_estimate(estimated(errors), of).value

    try:
        return propagate(moved, measurement.errors, value=value, autodiff=True)
    except UNTRACEABLE:
        return propagate(moved, measurement.errors, value=value)


def _without_priors(own: Uncertain, of_inputs: Uncertain) -> Uncertain:
    """An estimator's own uncertainty holds its priors, which a budget lists under their own names."""
    of_priors = of_inputs.only(lambda source: source.owner == PRIOR)
    if not of_priors.dependences:
        return own
    noise = own.term(SIGNAL_NOISE)
    variance = noise.uncertainty**2 - of_priors.uncertainty**2
    of_noise = Uncertain.measured(SIGNAL_NOISE, own.value, at_least_zero(variance) ** 0.5, noise.freedom)
    return of_noise.with_errors_of(own.only(lambda source: source.name != SIGNAL_NOISE))


def _of_one_curve(
    measurement: Measurement, noise: NoiseLike | None, of: str | None
) -> tuple[Estimate, Uncertain]:
    signal = measurement.curve.signal
    if signal.ndim != 1:
        raise FlashError("A budget is for one curve; pick one, or use jax.vmap.")
    if noise is not None and measurement.weighs_by_noise:
        measurement = measurement.told(noise)
        noise = None
    # Our own estimators hold a given noise against the curve. A user's may mean something else by the word.
    is_ours = getattr(measurement.estimator, "__module__", "").startswith(estimators.__name__)
    returned = measurement.told(noise)(signal) if is_ours and noise is not None else measurement(signal)
    estimate = one_estimate(returned, of)
    measurement = measurement.released(getattr(returned, "fit", returned))
    is_own_uncertainty = noise is None and hasattr(returned, "uncertainty")
    if not is_own_uncertainty:
        estimate = with_uncertainty(
            estimate, measurement, None if noise is None else as_noise(noise, len(signal)), of
        )
    number = as_uncertain(estimate)
    if not measurement.sources:
        return estimate, number
    of_inputs = fit_by_inputs(measurement, estimate.quantity, number.value)
    if of_inputs is None:
        of_inputs = _by_inputs(lambda errors: measurement(signal, errors), measurement, of, number.value)
    if is_own_uncertainty:
        number = _without_priors(number, of_inputs)
    return estimate, number.with_errors_of(of_inputs)


def _of_several_shots(measurement: JointMeasurement, of: str | None) -> tuple[Estimate, Uncertain]:
    returned = measurement()
    estimate = one_estimate(returned, of)
    measurement = measurement.released(returned)
    number = as_uncertain(estimate)
    of_inputs = _by_inputs(measurement, measurement, of, number.value)
    return estimate, _without_priors(number, of_inputs).with_errors_of(of_inputs)


def budget(
    estimator: Estimator,
    curve: Thermogram | Sequence[Sequence[Any]],
    geometry: AbstractGeometry | None = None,
    pulse: AbstractPulse | None = None,
    *,
    inputs: Mapping[str, ArrayLike] | None = None,
    noise: NoiseLike | None = None,
    coverage: float = 0.95,
    of: str | None = None,
    correlations: Correlations | None = None,
    **options: Any,
) -> Budget:
    """Carries the signal's noise and the uncertain inputs through any estimator, by its Jacobian.

    Args:
        estimator: Such as `fit`, or your own function of (curve, geometry, pulse). It may return a plain
            number.
        curve: One recorded signal. For `fit_joint`, its list of shots, with no geometry or pulse beside it.
        geometry: The sample.
        pulse: The flux on the heated face.
        inputs: Standard uncertainties in SI, by name: of a number in the geometry or the pulse ("thickness",
            "layers[0].diffusivity", "width"), of "flash_time", or of a keyword of the estimator. A shell
            takes "thickness" too. In a joint fit, shots with the same value share its error, and
            "thickness[1]" is that of shot 1 alone.
        noise: A `Noise` or a sigma. By default it is estimated from the data.
        coverage: The probability that the budget's interval is to hold.
        of: The free parameter that the budget is for: by default the sample's unknown, or what is fitted in
            its place. For an estimator that returns a plain number, it says what that is.
        correlations: {(input, input): coefficient}. Inputs that are correlated make one term.
        **options: For the estimator.

    Returns:
        The value with a term for the noise and one for each input and each prior.

    Raises:
        FlashError: If an input names no single number, no covariance has the correlations, or the
            estimator refuses the curve.

    Examples:
        >>> budget = sf.budget(sf.fit, curve, slab, pulse, inputs={"thickness": 1e-5})
        >>> round(budget.terms[0].contribution / float(budget.value), 4)  # α goes with the thickness squared
        0.01
    """
    if not 0 < coverage < 1:
        raise FlashError(f"coverage is a probability between 0 and 1, not {coverage}; write 0.95 for 95 %.")
    if isinstance(curve, list | tuple) and geometry is None and pulse is None:
        options |= {} if noise is None else {"noise": noise}
        estimate, number = _of_several_shots(
            JointMeasurement(estimator, curve, inputs, options, correlations), of
        )
    else:
        measurement = Measurement(estimator, curve, geometry, pulse, inputs, options, correlations)  # type: ignore[arg-type]
        estimate, number = _of_one_curve(measurement, noise, of)
    return Budget.of(estimate.quantity, number, concrete(estimate.status), coverage)
