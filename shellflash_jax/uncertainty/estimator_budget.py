"""The budget of any estimator: the signal's noise, and the inputs that were given an uncertainty."""

from collections.abc import Mapping, Sequence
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
from .fit_response import HostFit, has_response
from .inputs import PRIOR, AbstractMeasurement, Measurement
from .joint_inputs import JointMeasurement, is_joint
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


def _by_inputs(measurement: AbstractMeasurement, of: str | None, value: Any) -> Uncertain:
    def moved(errors: list) -> Any:
        return as_estimate(measurement(measurement.signal, errors), of).value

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


def _with_inputs(measurement: AbstractMeasurement, of: str | None) -> tuple[Any, Uncertain]:
    """What the estimator returns, and how that depends on the inputs."""
    fitted = HostFit(measurement) if measurement.sources and has_response(measurement) else None
    returned = fitted.result if fitted else measurement(measurement.signal)
    estimate = one_estimate(returned, of)
    value = concrete(estimate.value)
    if not measurement.sources:
        return returned, Uncertain(value)
    released = measurement.released(getattr(returned, "fit", returned))
    if fitted is None:
        return returned, _by_inputs(released, of, value)
    if released is not measurement:
        fitted = HostFit(released)
    return returned, fitted.by_inputs(estimate.quantity, value)


def _by_own_noise(returned: Any, of_inputs: Uncertain, of: str | None) -> tuple[Estimate, Uncertain]:
    estimate = one_estimate(returned, of)
    return estimate, _without_priors(as_uncertain(estimate), of_inputs).with_errors_of(of_inputs)


def _of_one_curve(
    measurement: Measurement, noise: NoiseLike | None, of: str | None
) -> tuple[Estimate, Uncertain]:
    if measurement.signal.ndim != 1:
        raise FlashError("A budget is for one curve; pick one, or use jax.vmap.")
    # A user's estimator may mean something else by the word.
    is_ours = getattr(measurement.estimator, "__module__", "").startswith(estimators.__name__)
    if noise is not None and (is_ours or measurement.weighs_by_noise):
        measurement = measurement.told(noise)
        noise = None
    returned, of_inputs = _with_inputs(measurement, of)
    if noise is None and hasattr(returned, "uncertainty"):
        return _by_own_noise(returned, of_inputs, of)
    given = None if noise is None else as_noise(noise, len(measurement.signal))
    released = measurement.released(getattr(returned, "fit", returned))
    estimate = with_uncertainty(one_estimate(returned, of), released, given, of)
    return estimate, as_uncertain(estimate).with_errors_of(of_inputs)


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

    That is found by autodiff, with two exceptions. For a concrete `fit` or `fit_joint`, the derivatives by
    the inputs are central differences at the optimum, which need no compilation and keep two thirds of the
    solver's digits. An estimator that JAX cannot trace is run again with each input moved.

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
    if is_joint(curve, geometry, pulse):
        joint = JointMeasurement(estimator, curve, inputs, options, correlations)  # type: ignore[arg-type]
        estimate, number = _by_own_noise(*_with_inputs(joint if noise is None else joint.told(noise), of), of)
    else:
        measurement = Measurement(estimator, curve, geometry, pulse, inputs, options, correlations)  # type: ignore[arg-type]
        estimate, number = _of_one_curve(measurement, noise, of)
    return Budget.of(estimate.quantity, number, concrete(estimate.status), coverage)
