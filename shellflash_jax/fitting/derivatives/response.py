"""How the optimum of one concrete fit answers to a small change of its problem, with no new program.

The gradient g of the squares is zero at the optimum p, and stays so as anything x changes:

    dp/dx = −H⁻¹·∂g/∂x,    H = ∂g/∂p

That is the derivative which `jax.grad` takes through `implicit_derivative.py`. Here g comes from the model's
own compiled columns, and H from differences of g, which keep about eight digits.
"""

import numpy as np
from jaxtyping import Float

from ...errors import FlashError
from ...solvers.modal import Modal
from ..dispatch import prepared
from ..engine import initial_guess, needs_levels, next_levels, search
from ..problem import FitProblem
from ..search.quadratic import Dense, Vector
from ..search.residuals import Misfit
from ..status import Status

# In coordinates. The error of a difference is its square, and that of rounding 1e-13 over it.
_STEP = 1e-5


def has_response(problem: FitProblem) -> bool:
    """Other solvers are too rough for differences."""
    return type(problem.solver) is Modal and problem.optimizer is None and problem.curve.signal.ndim == 1


def has_response_to_samples(problem: FitProblem) -> bool:
    """Otherwise each sample also moves the weights, and only reverse mode follows them all at once."""
    return has_response(problem) and not (needs_levels(problem) or problem.follows_noise)


def _hessian(misfit: Misfit, point: Vector, is_held: np.ndarray) -> Dense:
    matrix = np.eye(len(point))
    for place in np.flatnonzero(~is_held):
        step = _STEP * np.eye(len(point))[place]
        above, below = (misfit.quadratic(point + side * step).gradient for side in (1, -1))
        matrix[place] = (above - below) / (2 * _STEP)
    return Dense(np.where(is_held[None], matrix.T, matrix))  # type: ignore[arg-type]


class Response:
    """The fit of a problem on the host, in double precision, and its derivatives."""

    def __init__(self, problem: FitProblem) -> None:
        self._problem = problem = prepared(problem)
        start = initial_guess(problem)
        if start.bad_input:
            raise FlashError(Status(int(start.bad_input)).reason)
        self._misfit, _, _, self._passes = search(problem, start)
        self._steps = []
        for levels, point in self._passes:
            misfit = self._misfit._replace(levels=levels)
            is_held = np.asarray((point <= start.limits.lower) | (point >= start.limits.upper))
            self._steps.append((misfit.quadratic(point).gradient, _hessian(misfit, point, is_held), is_held))

    def parameters(self, changed: FitProblem) -> dict[str, float]:
        """The free parameters for a problem that is nearly the same, to first order in the change."""
        # A sample at the edge of a window may not drop out as the clock moves.
        changed = prepared(changed).replace(window=None, mask=self._problem.restricted.used)
        coordinates = self._misfit.coordinates
        levels = self._passes[0].levels
        for (_, optimum), (gradient, hessian, is_held) in zip(self._passes, self._steps, strict=True):
            misfit = Misfit.of(changed, coordinates, levels)
            point = optimum - hessian.solve(misfit.quadratic(optimum).gradient - gradient, is_held)  # type: ignore[arg-type]
            if needs_levels(changed):
                levels = next_levels(changed, misfit, point, *misfit.linearise(point))
        return dict(zip(changed.free, coordinates.values(point).tolist(), strict=True))

    def by_sample(self, name: str) -> Float[np.ndarray, " samples"]:
        """The derivative of one free parameter by each sample of the signal."""
        misfit = self._misfit
        point = self._passes[-1].point
        _, hessian, is_held = self._steps[-1]
        place = self._problem.free.index(name)
        along = hessian.solve(np.eye(len(point))[place], is_held)  # type: ignore[arg-type]
        columns = misfit.linearise(point)[1]
        return np.asarray(misfit.coordinates.slopes(point)[place] * misfit.factors**2 * (columns @ along))
