"""The number that is asked for, out of whatever an estimator has returned."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..errors import FlashError
from ..fitting.problem import headline_of
from ..fitting.results import Estimate
from ..fitting.status import Status, first_of
from ..runtime.arrays import Array, concrete
from ..text import UNNAMED


def free_name(of: str | None, unknown: str, free: Any) -> str:
    """The full name of the free parameter `of`. By default, the unknown or what is fitted in its place."""
    if of is None:
        return headline_of(unknown, free)
    wanted = unknown if of == "diffusivity" else of
    matches = [wanted] if wanted in free else [name for name in free if name.endswith(f".{wanted}")]
    if len(matches) != 1:
        raise FlashError(
            f"of={of!r} names no single free parameter; free it, or choose from {', '.join(free)}."
        )
    return matches[0]


def _parameter(returned: Any, of: str | None) -> Estimate:
    """One free parameter of a fit. A joint fit's own ones go by their shot, as "biot[0]"."""
    values = returned.parameters
    uncertainties = returned.uncertainties
    if hasattr(returned, "shared"):
        values = dict(zip(returned.names, returned.values, strict=True))
        uncertainties = dict(zip(returned.names, abs(returned.blocks.diagonal) ** 0.5, strict=True))
        if of is None and returned.quantity in returned.free:
            raise FlashError(
                f"Each shot has its own {returned.quantity}; say which, as of='{returned.quantity}[0]'."
            )
    name = free_name(of, returned.quantity, list(values))
    return Estimate(name, values[name], uncertainties[name], returned.status, returned.noise)


def _number(returned: Any) -> Float[Array, "*batch"]:
    for name in ("value", "diffusivity"):
        if hasattr(returned, name):
            return getattr(returned, name)
    if not isinstance(returned, float | np.floating | np.ndarray | jax.Array):
        raise FlashError(
            f"An estimator must return one number in SI, or an Estimate, not a {type(returned).__name__}."
        )
    return returned if isinstance(returned, jax.Array) else np.asarray(returned)


def as_estimate(returned: Any, of: str | None = None) -> Estimate:
    """For a user's plain number, `of` says what it is. Its uncertainty is NaN until a Jacobian gives one."""
    if isinstance(returned, Estimate):
        if hasattr(returned, "parameters"):
            return _parameter(returned, of)
        free_name(of, returned.quantity, [returned.quantity])
        return returned
    value = concrete(_number(returned))
    quantity = of or getattr(
        returned, "quantity", "diffusivity" if hasattr(returned, "diffusivity") else UNNAMED
    )
    least = 0 if quantity in ("diffusivity", "contact_resistance") else -np.inf
    is_physical = (value >= least) & (abs(value) < np.inf)
    return Estimate(
        quantity,
        value,
        getattr(returned, "uncertainty", np.nan * value),
        getattr(returned, "status", first_of((~is_physical, Status.NO_SOLUTION))),
        getattr(returned, "noise", None),
    )


def one_estimate(returned: Any, of: str | None) -> Estimate:
    estimate = as_estimate(returned, of)
    if shape := np.shape(estimate.value):
        raise FlashError(f"An estimator must return one number for one curve, not the shape {shape}.")
    return estimate
