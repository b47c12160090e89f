"""The derivatives of `fit` on one concrete curve, which need no program beyond the model's own."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..estimators.least_squares import fit
from ..fitting.derivatives.response import Response, has_response, has_response_to_samples
from ..fitting.problem import FitProblem
from ..physics import paths
from ..runtime.arrays import is_transformed
from ..runtime.devices import for_one_curve
from ..runtime.precision import in_double_precision
from ..text import unit_of
from .inputs import Measurement, Source
from .propagation import Uncertain, propagate

# An input is moved by this share of its size. The error of a difference is the square of that.
_STEP = 1e-5
# The size of an input that is 0, such as the flash time, is at least this share of the record, or of 1.
_SIZE_OF_ZERO = 0.01


def _problem(measurement: Measurement, errors: Sequence[Any] = ()) -> FitProblem:
    curve, arguments = measurement.moved(measurement.curve.signal, errors)
    return FitProblem.of(curve, **arguments)


def is_a_concrete_fit(measurement: Measurement) -> bool:
    return measurement.estimator is fit and not is_transformed(measurement)


def _step(measurement: Measurement, source: Source, deviation: float) -> float:
    size = abs(float(paths.get(measurement.arguments, source.paths[0])))
    if size == 0 and unit_of(source.paths[0])[0] == "ms":
        size = _SIZE_OF_ZERO * float(np.asarray(measurement.curve.times)[-1])
    return _STEP * (max(size, deviation) or _SIZE_OF_ZERO)


def fit_by_inputs(measurement: Measurement, name: str, value: Any) -> Uncertain | None:
    """A free parameter's dependence on the inputs, or None if JAX has to find that."""
    if not is_a_concrete_fit(measurement) or not has_response(_problem(measurement)):
        return None
    with jax.enable_x64(True), np.errstate(all="ignore"), for_one_curve(measurement.curve):
        exact = in_double_precision(measurement)
        response = Response(in_double_precision(_problem(exact)))

        def moved(errors: Sequence[Any]) -> float:
            return response.parameters(in_double_precision(_problem(exact, errors)))[name]

        steps = [_step(exact, *both) for both in zip(exact.sources, exact.deviations, strict=True)]  # type: ignore[arg-type]
        return propagate(moved, exact.errors, value=value, steps=steps)


def fit_by_sample(measurement: Measurement, name: str) -> Float[np.ndarray, " samples"] | None:
    """A free parameter's derivative by each sample, or None if JAX has to find that."""
    if not is_a_concrete_fit(measurement) or not has_response_to_samples(_problem(measurement)):
        return None
    with jax.enable_x64(True), np.errstate(all="ignore"), for_one_curve(measurement.curve):
        return Response(in_double_precision(_problem(measurement))).by_sample(name)
