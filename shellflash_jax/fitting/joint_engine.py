"""Several shots as one objective for the same minimiser, with their covariance and a test of their agreement.

The objective is Σ over shots of |residuals/σ|², with each shot's σ taken from its own residuals. A shot
disagrees if its pull on the shared parameters is larger than its noise and that of the others explain.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..errors import FlashError
from ..noise.levels import median_sigma, quick_sigma
from ..noise.model import Noise
from ..runtime.arrays import Array, constant, is_transformed, namespace, on_device, select
from ..runtime.compiled import traced
from .derivatives.implicit_derivative import hessian
from .engine import Start, initial_guess
from .joint_problem import JointProblem
from .judging.covariance import signal_noise
from .problem import FitProblem, Priors
from .search.block_matrix import BlockCovariance, BlockMatrix, Blocks
from .search.coordinates import Coordinates
from .search.levenberg_marquardt import levenberg_marquardt
from .search.matrices import invert
from .search.quadratic import Limits, Optimum, Quadratic, Vector
from .search.residuals import Levels, Misfit
from .status import Status

# Shots of one padded length share these programs.
_quadratic = traced(Misfit.quadratic)
_hessian = traced(hessian)
# A direction in which a shot's pull has less than this share of the whole variance tests nothing.
_UNTESTED = 1e-7


class JointMisfit(NamedTuple):
    """Each shot's residuals are in units of its noise, and its first parameters are the `shared` ones."""

    shots: tuple[Misfit, ...]
    shared: Coordinates
    priors: Priors

    def points(self, point: Vector) -> Float[Array, "shots shared+own"]:
        xp = namespace(point)
        count = len(self.shared.names)
        own = point[count:].reshape(len(self.shots), len(self.shots[0].coordinates.names) - count)
        return xp.hstack([xp.tile(point[None, :count], (len(own), 1)), own])

    def values(self, point: Vector) -> Vector:
        """In SI, and in the order of the point."""
        xp = namespace(point)
        count = len(self.shared.names)
        each = [
            shot.coordinates.values(own) for shot, own in zip(self.shots, self.points(point), strict=True)
        ]
        return xp.concatenate([each[0][:count], *(own[count:] for own in each)])

    def for_problems(
        self, problems: Sequence[FitProblem], priors: Priors, levels: Sequence[Levels]
    ) -> "JointMisfit":
        """The same coordinates on other data."""
        misfits = map(Misfit.of, problems, [shot.coordinates for shot in self.shots], levels)
        return JointMisfit(tuple(misfits), self.shared, priors)

    def pulls(self, point: Vector) -> tuple[Vector, Vector]:
        """The residuals of the priors on shared parameters, and their slopes."""
        shared = point[: len(self.shared.names)]
        precisions = self.priors.precisions
        pulls = precisions * (self.shared.values(shared) - self.priors.means)
        return pulls, precisions * self.shared.slopes(shared)

    def quadratic(self, point: Vector) -> Quadratic:
        xp = namespace(point)
        count = len(self.shared.names)
        pulls, slopes = self.pulls(point)
        parts = [
            (shot.quadratic(own) if xp is np else _quadratic(shot, own))
            for shot, own in zip(self.shots, self.points(point), strict=True)
        ]
        blocks = xp.stack([part.normal.matrix for part in parts])
        gradients = xp.stack([part.gradient for part in parts])
        gradient = xp.concatenate(
            [gradients[:, :count].sum(axis=0) + pulls * slopes, gradients[:, count:].ravel()]
        )
        squares = xp.stack([part.squares for part in parts]).sum() + pulls @ pulls
        source = blocks, gradients, [part.source for part in parts]
        return Quadratic(point, BlockMatrix.of(blocks, slopes**2), gradient, squares, source)

    def hessian(self, point: Vector) -> BlockMatrix:
        xp = namespace(point)
        count = len(self.shared.names)
        blocks = [
            _hessian(shot, own).matrix for shot, own in zip(self.shots, self.points(point), strict=True)
        ]
        of_priors = jax.jacfwd(lambda shared: xp.multiply(*self.pulls(shared)))(point[:count])
        return BlockMatrix.of(xp.stack(blocks), of_priors.diagonal())


def _in_units_of(misfit: Misfit, sigma: Array, deviation: Array | float) -> Misfit:
    return misfit._replace(
        factors=misfit.factors * misfit.levels.height / sigma, levels=Levels(sigma, deviation, 1.0)
    )


def at_optimum(joint: JointMisfit, optimum: Optimum) -> list[tuple[Array, Array]]:
    steps = joint.points(optimum.point - optimum.near.point)
    return [
        (fitted + columns @ step, columns)
        for (fitted, columns), step in zip(optimum.near.source[2], steps, strict=True)
    ]


def shot_noise(
    problem: FitProblem, misfit: Misfit, fitted: Array, columns: Array
) -> tuple[Noise, Array, Array]:
    """The noise, the gradient's covariance under it, and the residuals of the shot as if it were fitted
    alone.

    Otherwise a shot that disagrees with the others would only look noisy.
    """
    residuals, jacobian = misfit.weighted(misfit.released(fitted, columns), columns)
    noise = signal_noise(problem, misfit, residuals)
    return noise, misfit.scatter_of_gradient(jacobian, noise), residuals


class JointSearch(NamedTuple):
    """The `shots` as constants, where their search began, and where it ended."""

    shots: list[FitProblem]
    starts: list[Start]
    joint: JointMisfit
    limits: Limits
    optimum: Optimum


def search(problem: JointProblem) -> JointSearch:
    """It runs on constants, and so on the host even under `grad`. There, bad input raises."""
    fixed = constant((problem.shots, problem.priors))
    is_abstract = is_transformed(fixed)
    shots, priors = on_device(fixed) if is_abstract else fixed
    starts = [initial_guess(shot) for shot in shots]
    for index, start in enumerate(starts):
        if not is_abstract and start.bad_input:
            raise FlashError(f"Shot {index}: {Status(int(start.bad_input)).reason}")
    return JointSearch(shots, starts, *_minimised(shots, starts, problem.shared, priors))


def _minimised(
    problems: Sequence[FitProblem], starts: Sequence[Start], count: int, priors: Priors
) -> tuple[JointMisfit, Limits, Optimum]:
    """The first `count` free parameters are shared."""
    xp = namespace(starts[0].point)

    def values(points: Sequence[Vector]) -> Array:
        return xp.stack(
            [start.misfit.coordinates.values(point) for start, point in zip(starts, points, strict=True)]
        )

    scales = xp.stack([start.misfit.coordinates.scales[:count] for start in starts])
    shared = (
        starts[0]
        .misfit.coordinates.first(count)
        ._replace(scales=xp.sort(scales, axis=0)[(len(starts) - 1) // 2])
    )

    def gathered(points: Sequence[Vector]) -> Vector:
        common = shared.located(xp.sort(values(points)[:, :count], axis=0)[(len(starts) - 1) // 2])
        return xp.concatenate([common, *(point[count:] for point in points)])

    def limits_of(joint: JointMisfit) -> Limits:
        lower = xp.concatenate([shared.lower, *(start.limits.lower[count:] for start in starts)])
        upper = xp.concatenate([shared.upper, *(start.limits.upper[count:] for start in starts)])
        jitter = xp.stack(
            [
                start.limits.roughness * start.misfit.levels.height / shot.levels.height
                for start, shot in zip(starts, joint.shots, strict=True)
            ]
        )
        return Limits(lower, upper, sum(start.limits.samples for start in starts), jitter.max())

    shots = []
    for problem, start in zip(problems, starts, strict=True):
        own = start.misfit.coordinates
        misfit = start.misfit._replace(
            coordinates=own._replace(scales=xp.concatenate([shared.scales, own.scales[count:]]))
        )
        sigma = xp.maximum(quick_sigma(problem.restricted), 1e-3 * misfit.levels.height)
        shots.append(_in_units_of(misfit, sigma, 10.0))
    joint = JointMisfit(tuple(shots), shared, priors)
    steps = problems[0].max_steps
    found = levenberg_marquardt(
        joint, gathered([start.point for start in starts]), limits_of(joint), steps, 1e4
    )
    for others in zip(*(start.others for start in starts), strict=False):
        other = levenberg_marquardt(joint, gathered(others), limits_of(joint), steps, 1e4, found.near.squares)
        found = select(other.near.squares < found.near.squares, other, found)

    for _ in range(1 + any(problem.loss is not None for problem in problems)):
        levels = noise_levels(problems, joint, found, least_sigmas(starts))
        shots = [_in_units_of(shot, *own[:2]) for shot, own in zip(joint.shots, levels, strict=True)]
        joint = joint._replace(shots=tuple(shots))
        found = levenberg_marquardt(joint, found.point, limits_of(joint), steps)
    return joint, limits_of(joint), found


def least_sigmas(starts: Sequence[Start]) -> list[Array]:
    """A noise-free shot is weighted as if it had this much noise, well above the solver's own."""
    return [1e3 * start.limits.roughness * start.misfit.levels.height for start in starts]


def _noise_level(problem: FitProblem, misfit: Misfit, linear: tuple[Array, Array], least: Array) -> Levels:
    xp = namespace(linear)
    _, filling, residuals = shot_noise(problem, misfit, *linear)
    jacobian = misfit.weighted(*linear)[1]
    unit = misfit.levels.height
    # The level of white noise that would disturb the fit as much.
    sigma = unit * xp.sqrt(xp.trace(invert(jacobian.T @ jacobian) @ filling) / len(filling))
    sigma = xp.maximum(sigma, least)
    spread = median_sigma(residuals, problem.restricted.used) * unit
    return Levels(sigma, xp.maximum(spread, least) / sigma, xp.ones(()))


def noise_levels(
    problems: Sequence[FitProblem], joint: JointMisfit, optimum: Optimum, least: Sequence[Array]
) -> list[Levels]:
    """The units in which each shot's residuals are to be counted."""
    level_of = _noise_level if namespace(optimum.point) is np else _traced_noise_level
    return list(map(level_of, problems, joint.shots, at_optimum(joint, optimum), least))


_traced_noise_level = traced(_noise_level)
traced_shot_noise = traced(shot_noise)


def covariance_and_agreement(
    joint: JointMisfit, optimum: Optimum, fillings: Blocks
) -> tuple[BlockCovariance, Array, Array]:
    """The covariance in coordinates, and each shot's χ² against the others with its degrees of freedom.

    `fillings` are the covariances of the shots' gradients.
    """
    xp = namespace(fillings)
    count = len(joint.shared.names)
    normal = optimum.near.normal
    blocks, gradients, _ = optimum.near.source
    inverse, own_inverse, following = normal.eliminated(np.zeros(len(optimum.point), bool))
    # What is left of a shot's gradient once its own parameters have adjusted.
    reduce = xp.concatenate([xp.tile(np.eye(count)[None], (len(blocks), 1, 1)), -following], axis=2)
    information, scatter = (reduce @ part @ reduce.swapaxes(1, 2) for part in (blocks, fillings))
    pulls, slopes = joint.pulls(optimum.near.point)
    total = scatter.sum(axis=0) + xp.diag(slopes**2)
    covariance = BlockCovariance(
        inverse @ total @ inverse,
        following,
        own_inverse @ fillings[:, count:, count:] @ own_inverse,
        inverse @ reduce @ fillings[:, :, count:] @ own_inverse,
    )

    scores = xp.einsum("ksp,kp->ks", reduce, gradients)
    leverage = information @ inverse
    scores = scores - leverage @ (scores.sum(axis=0) + pulls * slopes)
    rest = np.eye(count)[None] - leverage
    expected = rest @ scatter @ rest.swapaxes(1, 2) + leverage @ (total[None] - scatter) @ leverage.swapaxes(
        1, 2
    )
    units = (total.diagonal() + 1e-30)[None] ** -0.5
    sizes, axes = xp.linalg.eigh(xp.nan_to_num(expected * units[:, None] * units[:, :, None]))
    telling = sizes > _UNTESTED
    along = xp.einsum("ks,kst->kt", scores * units, axes)
    return (
        covariance,
        xp.where(telling, along**2 / xp.where(telling, sizes, 1), 0).sum(axis=1),
        telling.sum(axis=1),
    )
