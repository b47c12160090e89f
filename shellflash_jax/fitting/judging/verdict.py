"""The checks that every estimator makes of its result."""

from typing import Any

import numpy as np
from jaxtyping import Int

from ...physics.model import FlashModel
from ...runtime.arrays import Array, namespace
from ..problem import Problem
from ..results import Estimate
from ..status import Status, first_of

# An unknown with less than this share of the mean time is lost in the uncertainty of everything else.
_LEAST_SHARE = 0.02
# A relative standard uncertainty below this shows that the curve does depend on the unknown.
_WELL_DETERMINED = 0.1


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
        insensitive = abs(factor * model.geometry._linear_in_mean_time(value)) < _LEAST_SHARE * known
        if not model.geometry.watches_rear:
            # Nearer the heated face, a layer shapes the early curve whatever its share of the mean time.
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
