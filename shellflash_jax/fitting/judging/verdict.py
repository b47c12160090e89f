"""The checks that every estimator makes of its input, and of its result."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ...physics.model import FlashModel
from ...physics.thermogram import Thermogram
from ...runtime.arrays import Array, namespace
from ..problem import Problem
from ..results import Estimate
from ..status import MIN_SAMPLES, Status, first_of

# An unknown with less than this share of the lag is lost in the uncertainty of everything else.
_LEAST_SHARE = 0.02
# A relative standard uncertainty below this shows that the curve does depend on the unknown.
_WELL_DETERMINED = 0.1


def sample_status(curve: Thermogram, finite: Bool[Array, ""]) -> Int[Array, ""]:
    """`finite` says whether the signal is, at the samples that are used."""
    xp = namespace(curve)
    return first_of(
        (~xp.isfinite(curve.times).all(), Status.NOT_FINITE),
        (xp.sum(curve.used & (curve.times > 0)) < MIN_SAMPLES, Status.TOO_FEW_SAMPLES),
        (xp.any(xp.diff(curve.times) <= 0), Status.TIMES_NOT_INCREASING),
        (~finite, Status.NOT_FINITE),
    )


def input_status(
    curve: Thermogram, model: FlashModel, *, finite: Bool[Array, ""], rises: Bool[Array, ""]
) -> Int[Array, ""]:
    samples = sample_status(curve, finite)
    return first_of(
        (~model.is_valid(), Status.INVALID_MODEL), (samples != 0, samples), (~rises, Status.NO_RISE)
    )


def lag_variable(model: FlashModel, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1/α or R, in which the lag is linear. Applied twice, it gives the value back."""
    return 1 / value if model.unknown == "diffusivity" else value


def verdict(
    model: FlashModel,
    value: Array,
    uncertainty: Array,
    *cases: tuple[Any, Any],
    bad_input: Int[Array, ""],
    of_residuals: Any = Status.OK,
) -> dict[str, Any]:
    """The fields of an `Estimate`. `cases` are the method's own statuses, the most telling first.

    A fault `of_residuals` passes for noise and widens every uncertainty, so it is the cause to name.
    """
    xp = namespace(value, uncertainty)
    physical = (value >= 0) & (value < np.inf)
    insensitive: Any = False
    if model.geometry.is_layered:
        known, factor = model.geometry.lag_terms()
        insensitive = abs(factor * lag_variable(model, value)) < _LEAST_SHARE * known
        if not model.geometry.watches_rear:
            # Nearer the heated face, a layer shapes the early curve whatever its share of the lag.
            insensitive &= ~(uncertainty < _WELL_DETERMINED * value)
    status = first_of(
        (bad_input != Status.OK, bad_input),
        (of_residuals != Status.OK, of_residuals),
        (insensitive, Status.INSENSITIVE),
        *cases,
        (~physical, Status.NO_SOLUTION),
        (xp.isnan(uncertainty), Status.UNDETERMINED),
    )
    usable = physical & (bad_input == Status.OK)
    return {
        "quantity": model.unknown,
        "value": xp.where(usable, value, np.nan),
        "uncertainty": xp.where(usable, uncertainty, np.nan),
        "status": status,
    }


def not_applicable(problem: Problem) -> Estimate:
    xp = namespace(problem)
    nothing = xp.asarray(np.nan)
    return Estimate(problem.unknown, nothing, nothing, xp.asarray(Status.NOT_APPLICABLE, np.int32), None)
