"""Estimation by matching a few weighted sums of the signal with the same sums of the model."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..fitting.derivatives.implicit_derivative import follow_optimum
from ..fitting.judging.agreement import Residuals
from ..fitting.judging.covariance import Sandwich, Spread, spread
from ..fitting.judging.verdict import verdict
from ..fitting.problem import FitProblem, Problem
from ..fitting.results import Estimate
from ..fitting.search.coordinates import Coordinates
from ..fitting.search.levenberg_marquardt import levenberg_marquardt
from ..fitting.search.matrices import invert, regress
from ..fitting.search.quadratic import Limits, Quadratic, Vector
from ..fitting.start.outline import Outline
from ..fitting.start.survey import rough_shape
from ..fitting.status import Status, input_status
from ..noise.estimation import estimate_noise
from ..noise.model import Noise
from ..physics.model import FlashModel
from ..physics.thermogram import Thermogram
from ..runtime.arrays import Array, altered, constant, is_traced, namespace
from ..runtime.derivatives import with_derivative_of
from ..solvers.modal import Modal
from ..solvers.model_curve import ModelCurve, model_curve

Weights = Float[Array, "sums samples"]

# A loss of so many standard uncertainties is there.
_CLEAR_LOSS = 3.0
# A bias of this share of the result's uncertainty leaves 92 % covered. One below this share of the result is
# within the error of any model.
_HARMLESS, _LEAST_BIAS = 0.5, 1e-4


class _Mismatch(NamedTuple):
    coordinates: Coordinates
    curve: ModelCurve
    weights: Weights
    observed: Float[Array, " sums"]

    def quadratic(self, point: Vector) -> Quadratic:
        signal, columns = self.curve.linearise(self.coordinates.values(point))
        columns = columns * self.coordinates.slopes(point)[None]
        return Quadratic.of(
            point, self.weights @ signal - self.observed, self.weights @ columns, (signal, columns)
        )


def knows_loss(problem: Problem) -> bool:
    """A Biot number that is given is a start, unless the problem also says that it is not free."""
    return isinstance(problem, FitProblem) and "biot" not in problem.free


def _names(problem: Problem) -> tuple[str, ...]:
    loss = () if knows_loss(problem) else ("biot",)
    offset = () if "offset" in problem.given else ("offset",)
    return (problem.unknown, "amplitude", *loss, *offset)


def first_look(problem: Problem) -> tuple[Outline, FlashModel]:
    from_data = [name for name in _names(problem) if name not in problem.given]
    rough, models = rough_shape(problem.curve, problem.model, from_data)
    return rough, models[0]


def match(
    problem: Problem,
    shape: tuple[Outline, FlashModel],
    noise: Noise | None,
    *,
    of_signal: Weights,
    of_model: Weights,
    loses_heat: bool,
    cases: list[tuple[Any, Any]],
) -> Estimate:
    """Finds the unknown, amplitude, Biot number and offset at which both sets of sums agree.

    Without `noise`, it is estimated from what the matched model leaves of the curve.
    """
    xp = namespace(problem)
    curve = problem.curve
    rough, model = shape
    names = _names(problem)
    bad_input = input_status(curve, problem.model, finite=xp.isfinite(curve.signal).all(), rises=rough.rises)
    if "amplitude" not in problem.given and model.geometry.rises_like_a_slab:
        model = altered(model, amplitude=xp.where(loses_heat, model.amplitude, rough.height))
    coordinates = Coordinates.around(model, names, rough.height, rough.mean_time)
    height = constant(xp.where(bad_input == Status.OK, rough.height, np.nan))
    upper = xp.where(np.array(names) == "biot", xp.where(loses_heat, coordinates.upper, 0), coordinates.upper)
    roughness = Modal().roughness * (1 + abs(rough.offset / height))
    limits = constant(Limits(coordinates.lower, upper, xp.asarray(len(of_signal), float), roughness))
    sampled = model_curve(problem.model, names, Modal(), curve.times)
    mismatch = _Mismatch(coordinates, sampled, of_model / height, of_signal @ curve.signal / height)
    start = constant(xp.minimum(coordinates.point(model), upper))
    point, near, converged = levenberg_marquardt(constant(mismatch), start, limits)

    matched = _Matched(mismatch, of_signal / height, curve, noise, point, limits)
    fitted, columns = near.source
    errors, found_noise = _errors(constant(matched), fitted, columns)
    of_curve = _curve_status(*constant((problem, coordinates.placed(model, point))), fitted, columns)
    uncertainty = errors.uncertainty
    if is_traced(problem):
        point = follow_optimum(mismatch, point, limits)
        uncertainty, found_noise = with_derivative_of(
            (uncertainty, found_noise), matched._replace(point=point), function=_uncertainty_and_noise
        )
    value = coordinates.values(point)[0]
    if not loses_heat:
        cases = [*cases, *_cases_of_loss(constant(matched), fitted, columns, constant(found_noise))]
    cases = [*cases, *errors.cases(converged), (of_curve != Status.OK, of_curve)]
    fields = verdict(model, value, uncertainty, *cases, bad_input=bad_input)
    return Estimate(**fields, noise=found_noise)


class _Matched(NamedTuple):
    mismatch: _Mismatch
    of_signal: Weights
    curve: Thermogram
    noise: Noise | None
    point: Vector
    limits: Limits


def _as_if_fitted(curve: Thermogram, matched: Array, columns: Array) -> Array:
    """The method's own error would pass for slow noise or a misfit, so what a fit would take is added."""
    return matched + columns @ (regress(columns, curve.used.astype(float)) @ (curve.signal - matched))


def _curve_status(problem: Problem, model: FlashModel, matched: Array, columns: Array) -> Array:
    fitted = _as_if_fitted(problem.curve, matched, columns)
    residuals = Residuals.of(problem, problem.curve, model, fitted, columns.shape[1])
    return residuals.agreement(lambda: columns).status


def _influence(matched: _Matched, columns: Array) -> tuple[Array, Array, Weights]:
    """JᵀJ for the Jacobian J of the model's sums, its inverse, and how the point moves with the signal."""
    jacobian = matched.mismatch.weights @ columns
    normal = jacobian.T @ jacobian
    inverse = invert(normal, matched.limits.lower == matched.limits.upper)
    return normal, inverse, inverse @ jacobian.T @ matched.of_signal


def _cases_of_loss(
    matched: _Matched, fitted: Array, columns: Array, noise: Noise
) -> list[tuple[Any, Status]]:
    """A method that assumes no loss is held against the loss that a fit of the whole curve would find."""
    xp = namespace(columns)
    curve = matched.curve
    place = matched.mismatch.coordinates.names.index("biot")
    of_result = _influence(matched, columns)[2][0]
    of_loss = regress(columns, curve.used.astype(float))[place]
    uncertainty, loss_uncertainty = abs(noise.propagate(xp.stack([of_result, of_loss])).diagonal()) ** 0.5
    loss = of_loss @ (curve.signal - fitted)
    bias_per_loss = abs(of_result @ columns[:, place])
    is_clear = loss > _CLEAR_LOSS * loss_uncertainty
    is_harmful = bias_per_loss * loss > xp.maximum(_HARMLESS * uncertainty, _LEAST_BIAS)
    could_hide = bias_per_loss * loss_uncertainty > _HARMLESS * uncertainty
    return [(is_clear & is_harmful, Status.COOLING), (could_hide, Status.SHORT_RECORD)]


def _errors(matched: _Matched, fitted: Array, columns: Array) -> tuple[Spread, Noise]:
    mismatch, _, curve, noise, point, limits = matched
    names = mismatch.coordinates.names
    if noise is None:
        noise = estimate_noise(curve.signal - _as_if_fitted(curve, fitted, columns), curve.mask, len(names))
    normal, inverse, influence = _influence(matched, columns)
    found = Sandwich(normal, inverse, noise.propagate(influence), noise)
    return spread(mismatch.coordinates, names[0], point, limits, found), noise


def _uncertainty_and_noise(matched: _Matched) -> tuple[Array, Noise]:
    errors, noise = _errors(matched, *matched.mismatch.quadratic(matched.point).source)
    return errors.uncertainty, noise
