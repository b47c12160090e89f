"""Every estimator on one curve, a user's own among them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from ..errors import FlashError, NotTraceable
from ..estimators.comparison import METHODS, Comparison
from ..fitting.dispatch import run
from ..fitting.problem import DEFAULT_FREE, KNOWN, FitProblem, check_names
from ..fitting.results import Estimate
from ..noise.model import Noise, NoiseLike
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from .inputs import Measurement
from .own_estimators import as_estimate, with_uncertainty


def _own_estimate(measurement: Measurement, noise: Noise | None) -> Estimate:
    returned = measurement(measurement.curve.signal)
    estimate = as_estimate(returned, measurement.arguments["geometry"])
    if hasattr(returned, "uncertainty"):
        return estimate
    try:
        return with_uncertainty(estimate, measurement, noise)
    except NotTraceable:
        return estimate.replace(uncertainty=np.asarray(np.nan))


def compare(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    offset: ArrayLike | None = None,
    noise: NoiseLike | None = None,
    estimators: Mapping[str, Callable[..., Any]] | None = None,
    **known: Any,
) -> Comparison:
    """Runs every estimator on one curve, each with its defaults.

    Args:
        curve: One signal.
        geometry: The sample.
        pulse: The flux on the heated face.
        offset: The signal before the flash, if it is known.
        noise: A `Noise` or a sigma. By default it is estimated from the data.
        estimators: Further ones by name. Each is a function of (curve, geometry, pulse) that returns a number
            in SI, or an `Estimate`. A number gets its uncertainty from the function's Jacobian. If the
            function is written in NumPy, that is NaN; find its scatter with `monte_carlo`.
        **known: What is known of the detector, by the names that `fit` takes, for the built-in estimators.

    Returns:
        The estimates by name.

    Raises:
        FlashError: If the curve is a batch or cannot be used, or a name is taken.

    Examples:
        >>> def parker(curve, geometry, pulse):
        ...     half_rise = jnp.sum(jax.nn.sigmoid(50 * (0.45 - curve.signal[:300]))) * 1e-4
        ...     return 0.1388 * geometry.thickness**2 / (half_rise - pulse.centroid)
        >>> bool(sf.compare(curve, slab, pulse, estimators={"mine": parker})["mine"].uncertainty > 0)
        True
    """
    check_names(known, KNOWN)
    estimators = {} if estimators is None else estimators
    if not isinstance(estimators, Mapping) or not all(map(callable, estimators.values())):
        raise FlashError("estimators must map names to functions; write estimators={'mine': function}.")
    if taken := sorted(set(estimators) & set(METHODS)):
        raise FlashError(f"{taken[0]!r} is the name of a built-in estimator; call yours something else.")
    free = [name for name in DEFAULT_FREE if name != "offset" or offset is None]
    problem = FitProblem.of(curve, geometry, pulse, free=free, offset=offset, noise=noise, **known)
    if curve.signal.ndim != 1:
        raise FlashError("compare takes one curve; call each estimator on a batch instead.")

    estimates = {name: run(method, problem) for name, method in METHODS.items()}
    for name, estimator in estimators.items():
        measurement = Measurement(estimator, curve, geometry, pulse, None, {})
        estimates[name] = _own_estimate(measurement, estimates["fit"].noise)
    return Comparison(estimates)
