"""The signal that a model gives."""

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from ..physics.checks import as_float
from ..physics.model import FlashModel
from .base import AbstractSolver, check_solved, check_times, nan_unless_valid
from .modal import Modal


def default_solver(nonlinear: bool) -> AbstractSolver:
    if nonlinear:
        from .finite_volume import FiniteVolume  # Diffrax is slow to import

        return FiniteVolume()
    return Modal()


@eqx.filter_jit
def _simulate(model: FlashModel, times: Array, solver: AbstractSolver) -> Array:
    return nan_unless_valid(solver.signal(model, times), model, times)


def simulate(
    model: FlashModel, times: Float[ArrayLike, " samples"], *, solver: AbstractSolver | None = None
) -> Float[Array, " samples"]:
    """The rear face's signal at increasing `times` (s), which may start before the flash.

    The solver is `Modal()` by default, or `FiniteVolume()` for a nonlinear model. Bad input raises
    `FlashError`; under a JAX transformation it gives NaN.
    """
    times = as_float(times, "times")
    check_times(times)
    signal = _simulate(model, times, solver or default_solver(model.nonlinear is not None))
    check_solved(signal)
    return signal
