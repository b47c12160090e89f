"""A concrete `fit` or `fit_joint` with its derivatives, from one search and the model's own program."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..estimators.joint import fit_joint, joint_result
from ..estimators.least_squares import fit
from ..fitting import joint_engine
from ..fitting.derivatives.response import JointResponse, Response
from ..fitting.engine import needs_levels
from ..fitting.joint_problem import JointProblem
from ..fitting.problem import FitProblem
from ..physics import paths
from ..runtime.arrays import is_transformed
from ..runtime.devices import for_one_curve
from ..runtime.precision import in_double_precision
from ..text import unit_of
from .inputs import AbstractMeasurement, Measurement, Source
from .propagation import Uncertain, propagate

# The size of an input that is 0, such as the flash time, is at least this share of the record, or of 1.
_SIZE_OF_ZERO = 0.01


def is_a_concrete_fit(measurement: AbstractMeasurement) -> bool:
    return measurement.estimator in (fit, fit_joint) and not is_transformed(measurement)


def _problem(measurement: AbstractMeasurement, errors: Sequence[Any] = ()) -> Any:
    problem_of: Any = FitProblem.of if measurement.estimator is fit else JointProblem.of
    return in_double_precision(measurement.asking(problem_of)(measurement.signal, errors))


def has_response(measurement: AbstractMeasurement) -> bool:
    """An optimizer from Optax runs only in JAX."""
    return is_a_concrete_fit(measurement) and getattr(_problem(measurement), "optimizer", None) is None


def has_response_to_samples(measurement: Measurement) -> bool:
    """Otherwise each sample also moves the weights, and only reverse mode follows them all at once."""
    if measurement.signal.ndim != 1 or not has_response(measurement):
        return False
    problem = _problem(measurement)
    return not (needs_levels(problem) or problem.follows_noise)


class HostFit:
    """`result` is what the estimator would return."""

    def __init__(self, measurement: AbstractMeasurement) -> None:
        self._curve = measurement.curves[0]
        self._measurement = in_double_precision(measurement)
        self._response: Any
        with self._precisely():
            problem = _problem(self._measurement)
            if isinstance(problem, JointProblem):
                search = joint_engine.search(problem)
                self._response = JointResponse(problem, search, joint_result(problem, search))
            else:
                self._response = Response(problem)
        self.result = self._response.result

    @contextlib.contextmanager
    def _precisely(self) -> Iterator[None]:
        with jax.enable_x64(True), np.errstate(all="ignore"), for_one_curve(self._curve):
            yield

    def _step(self, source: Source, deviation: Any) -> float:
        size = abs(float(paths.get(self._measurement.arguments, source.paths[0])))
        if size == 0 and unit_of(source.paths[0].rpartition(".")[2])[0] == "ms":
            size = _SIZE_OF_ZERO * float(np.asarray(self._curve.times)[-1])
        return self._response.step * (max(size, deviation) or _SIZE_OF_ZERO)

    def by_inputs(self, name: str, value: Any) -> Uncertain:
        """A free parameter's dependence on the inputs, by central differences."""
        measurement = self._measurement

        def moved(errors: Sequence[Any]) -> float:
            return self._response.parameters(_problem(measurement, errors))[name]

        with self._precisely():
            steps = list(map(self._step, measurement.sources, measurement.deviations))
            return propagate(moved, measurement.errors, value=value, steps=steps)

    def by_sample(self, name: str) -> Float[np.ndarray, " samples"]:
        """A free parameter's derivative by each sample, by autodiff."""
        with self._precisely():
            return self._response.by_sample(name)
