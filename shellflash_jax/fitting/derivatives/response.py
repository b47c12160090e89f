"""How the optimum of one concrete fit, or joint fit, answers to a small change of its problem.

The gradient g of the squares is zero at the optimum p, and stays so as anything x changes:

    dp/dx = −H⁻¹·∂g/∂x,    H = ∂g/∂p

That is the derivative which `jax.grad` takes through `implicit_derivative.py`. For the samples, JAX gives H
and the model's own columns give ∂g/∂x. For the inputs of a budget, both are central differences of g, which
need no new program. They keep two thirds of the solver's digits.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ...runtime.arrays import Array
from ...runtime.compiled import compiled
from ...runtime.padding import padded_length
from ...solvers.base import AbstractSolver
from .. import joint_engine
from ..dispatch import checked, prepared
from ..engine import initial_guess, needs_levels, next_levels, search, summed_up
from ..joint_engine import JointMisfit, JointSearch
from ..joint_problem import JointProblem
from ..problem import FitProblem
from ..search.block_matrix import BlockMatrix
from ..search.coordinates import Coordinates
from ..search.quadratic import Dense, Limits, Objective, Optimum, Vector
from ..search.residuals import Levels, Misfit
from ..search.robust_losses import bend
from .implicit_derivative import hessian

Matrix = Float[np.ndarray, "free free"]

# The third derivative of g over its first. A robust loss bends within the noise, so it is far above 1.
_BENDING = 100


def difference_step(solver: AbstractSolver) -> float:
    """A central difference errs by the step's square, and by the solver's roughness over the step."""
    return (solver.roughness / _BENDING) ** (1 / 3)


def _is_held(point: Any, lower: Any, upper: Any) -> Bool[np.ndarray, " free"]:
    return np.asarray((point <= lower) | (point >= upper))


def _by_differences(gradient: Callable, point: Any, lower: Any, upper: Any, step: float) -> Matrix:
    """The Hessian. No step passes a bound, and a parameter that rests on one is not moved."""
    is_held = _is_held(point, lower, upper)
    identity = np.eye(len(point))
    matrix = identity.copy()
    for place in np.flatnonzero(~is_held):
        above = np.minimum(point + step * identity[place], upper)
        below = np.maximum(point - step * identity[place], lower)
        matrix[place] = (gradient(above) - gradient(below)) / (above - below)[place]
    return np.where(is_held[None], matrix.T, matrix)


def _hessian_of(misfit: Misfit, point: Any, lower: Any, upper: Any, step: float) -> Matrix:
    return _by_differences(lambda at: misfit.quadratic(at).gradient, point, lower, upper, step)


@compiled
def _exact_hessian(problem: FitProblem, coordinates: Coordinates, levels: Levels, point: Vector) -> Array:
    return hessian(Misfit.of(problem, coordinates, levels), point).matrix


class _Bottom(NamedTuple):
    """An objective about its optimum."""

    point: Vector
    gradient: Vector
    hessian: Any
    is_held: Bool[np.ndarray, " free"]

    @classmethod
    def of(cls, objective: Objective, point: Vector, limits: Limits, hessian: Any) -> "_Bottom":
        is_held = _is_held(point, limits.lower, limits.upper)
        return cls(point, objective.quadratic(point).gradient, hessian, is_held)

    def optimum_of(self, changed: Objective) -> Vector:
        push = changed.quadratic(self.point).gradient - self.gradient
        return self.point - self.hessian.solve(push, self.is_held)


def _with_samples_of(original: FitProblem, changed: FitProblem) -> FitProblem:
    """A sample at the edge of a window may not drop out as the clock moves."""
    return changed.replace(window=None, mask=original.restricted.used)


class Response:
    """The fit of a problem on the host, in double precision, and its derivatives. It searches once."""

    def __init__(self, problem: FitProblem) -> None:
        self._problem = problem = prepared(problem)
        start = initial_guess(problem)
        self._limits = start.limits
        self._search = search(problem, start)
        self.result = checked(summed_up(problem, start, self._search))
        self.step = difference_step(problem.solver)

    @cached_property
    def _bottoms(self) -> list[_Bottom]:
        """One for each pass of the search."""
        limits = self._limits
        bottoms = []
        for levels, point in self._search.passes:
            misfit = self._search.misfit._replace(levels=levels)
            matrix = _hessian_of(misfit, point, limits.lower, limits.upper, self.step)
            bottoms.append(_Bottom.of(misfit, point, limits, Dense(matrix)))
        return bottoms

    def parameters(self, changed: FitProblem) -> dict[str, float]:
        """The free parameters for a problem that is nearly the same, to first order in the change."""
        changed = _with_samples_of(self._problem, prepared(changed))
        coordinates = self._search.misfit.coordinates
        levels = self._search.passes[0].levels
        for bottom in self._bottoms:
            misfit = Misfit.of(changed, coordinates, levels)
            point = bottom.optimum_of(misfit)
            if needs_levels(changed):
                levels = next_levels(changed, misfit, point, *misfit.linearise(point))
        return dict(zip(changed.free, coordinates.values(point).tolist(), strict=True))

    def by_sample(self, name: str) -> Float[np.ndarray, " samples"]:
        """The derivative of one free parameter by each sample, if no sample moves the weights."""
        misfit = self._search.misfit
        point = self._search.optimum.point
        padded = self._problem.padded(padded_length(len(misfit.signal)))
        exact = Dense(np.asarray(_exact_hessian(padded, misfit.coordinates, misfit.levels, point)))
        return self._by_sample(name, exact)

    def by_sample_at_one_noise(self, name: str) -> Float[np.ndarray, " samples"]:
        """The same for any loss, while the noise's level is held. It compiles nothing."""
        return self._by_sample(name, self._bottoms[-1].hessian)

    def _by_sample(self, name: str, hessian: Dense) -> Float[np.ndarray, " samples"]:
        misfit = self._search.misfit
        point = self._search.optimum.point
        place = self._problem.free.index(name)
        is_held = _is_held(point, self._limits.lower, self._limits.upper)
        along = hessian.solve(np.eye(len(point))[place], is_held)
        residuals, jacobian = misfit.weighted(*misfit.linearise(point))
        pulls = misfit.factors * (jacobian @ along)
        if misfit.loss is not None:
            pulls = pulls * bend(residuals, misfit.loss, misfit.levels.deviation).stiffness
        return np.asarray(misfit.coordinates.slopes(point)[place] * pulls)


class JointResponse:
    """The same for several shots."""

    def __init__(self, problem: JointProblem, search: JointSearch, result: Any) -> None:
        self._problem = problem
        self._search = search
        self.result = result
        self.step = max(difference_step(shot.solver) for shot in problem.shots)

    @cached_property
    def _bottom(self) -> _Bottom:
        _, _, joint, limits, optimum = self._search
        points = joint.points(optimum.point)
        lowers = joint.points(limits.lower)
        uppers = joint.points(limits.upper)
        blocks = np.stack(
            [
                _hessian_of(shot, point, lower, upper, self.step)
                for shot, point, lower, upper in zip(joint.shots, points, lowers, uppers, strict=True)
            ]
        )
        shared = slice(self._problem.shared)
        of_priors = _by_differences(
            lambda at: np.multiply(*joint.pulls(at)),
            optimum.point[shared],
            limits.lower[shared],
            limits.upper[shared],
            self.step,
        )
        return _Bottom.of(joint, optimum.point, limits, BlockMatrix.of(blocks, of_priors.diagonal()))

    def _levels(self, shots: list[FitProblem], joint: JointMisfit, point: Vector) -> list[Levels]:
        optimum = Optimum(point, joint.quadratic(point), np.True_)
        return joint_engine.noise_levels(
            shots, joint, optimum, joint_engine.least_sigmas(self._search.starts)
        )

    @cached_property
    def _unchanged_levels(self) -> list[Levels]:
        return self._levels(self._search.shots, self._search.joint, self._bottom.point)

    def parameters(self, changed: JointProblem) -> dict[str, float]:
        """Each shot's weight moves with its noise, and the noise with the optimum."""
        shots = list(map(_with_samples_of, self._problem.shots, changed.shots))
        joint = self._search.joint
        levels = [shot.levels for shot in joint.shots]
        as_weighted = joint.for_problems(shots, changed.priors, levels)
        moved = self._levels(shots, as_weighted, self._bottom.optimum_of(as_weighted))
        levels = jax.tree.map(lambda own, new, old: own + new - old, levels, moved, self._unchanged_levels)
        point = self._bottom.optimum_of(joint.for_problems(shots, changed.priors, levels))
        return dict(zip(self.result.names, joint.values(point).tolist(), strict=True))
