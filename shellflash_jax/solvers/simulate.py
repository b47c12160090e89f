"""The signal that a model gives."""

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from ..errors import FlashError
from ..physics.checks import as_float
from ..physics.model import TWO_LOSSES, FlashModel
from ..runtime.arrays import Array, is_only_differentiated, is_transformed, on_host
from ..runtime.compiled import compiled
from ..runtime.padding import pad_times, padded_length
from .base import AbstractSolver, check_solved, check_times, nan_unless_valid
from .modal import Modal
from .model_curve import model_curve


def default_solver(nonlinear: bool) -> AbstractSolver:
    if nonlinear:
        from .finite_volume import FiniteVolume  # Diffrax is slow to import

        return FiniteVolume()
    return Modal()


@compiled
def _simulate(model: FlashModel, times: Array, solver: AbstractSolver) -> Array:
    return nan_unless_valid(solver.signal(model, times), model, times)


def simulate(
    model: FlashModel, times: Float[ArrayLike, " samples"], *, solver: AbstractSolver | None = None
) -> Float[Array, " samples"]:
    """The signal that the detector records.

    Args:
        model: The sample, the pulse and the instrument.
        times: Increasing (s). They may start before the flash.
        solver: By default `Modal()`, or `FiniteVolume()` for a nonlinear model.

    Returns:
        The signal at those times, in the amplitude's units. It can be differentiated by every number in the
        model.

    Raises:
        FlashError: If the input cannot be used, or the solver fails. Under a JAX transformation that gives
            NaN.

    Examples:
        >>> insulated = sf.FlashModel(slab, pulse, diffusivity=91.8e-6, amplitude=1.5)
        >>> np.round(sf.simulate(insulated, [-0.01, 0.2]), 3).tolist()
        [0.0, 1.5]
    """
    times = as_float(times, "times")
    check_times(times)
    if wrong := [name for name, value in model.values.items() if np.ndim(value)]:
        raise FlashError(f"{wrong[0]} must be one number; use jax.vmap for many models. {TWO_LOSSES}")
    solver = solver or model.solver or default_solver(model.nonlinear is not None)
    if is_only_differentiated((model, times)):
        return _simulate(model, pad_times(times, padded_length(len(times))), solver)[: len(times)]
    if is_transformed((model, times)):
        return _simulate(model, jax.device_put(times), solver)
    model, times = on_host((model, times))
    signal = nan_unless_valid(model_curve(model, (), solver, times).signal(np.zeros(0)), model, times)
    check_solved(signal)
    return jax.device_put(signal)
