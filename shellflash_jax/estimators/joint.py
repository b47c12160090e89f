"""Several shots fitted together."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..fitting import joint_engine
from ..fitting.derivatives.implicit_derivative import follow_optimum
from ..fitting.joint_engine import JointMisfit, JointSearch
from ..fitting.joint_problem import DEFAULT_SHARED, JointProblem
from ..fitting.judging.agreement import Conflicts, curve_status
from ..fitting.judging.statements import is_against_bound, is_against_prior
from ..fitting.problem import DEFAULT_FREE, FitProblem, Priors
from ..fitting.search.block_matrix import BlockCovariance
from ..fitting.search.coordinates import Coordinates
from ..fitting.search.matrices import is_singular
from ..fitting.search.quadratic import Optimum
from ..fitting.search.residuals import Levels
from ..fitting.status import FIRST_FAILURE, Status, first_of
from ..runtime.arrays import (
    Array,
    altered,
    constant,
    is_traced,
    is_transformed,
    namespace,
    on_device,
    unchecked,
)
from ..runtime.derivatives import with_derivative_of, without_derivative_unless
from ..runtime.padding import padded_length
from ..runtime.precision import exact_products
from .joint_result import DISAGREE, JointResult


def _statistics(problems: list[FitProblem], joint: JointMisfit, limits: Any, optimum: Any) -> dict[str, Any]:
    xp = namespace(optimum.point)
    count = len(joint.shared.names)
    points = joint.points(optimum.point)
    shot_noise = joint_engine.shot_noise if xp is np else joint_engine.traced_shot_noise
    noises, fillings = [], []
    for problem, misfit, point, linear in zip(
        problems, joint.shots, points, joint_engine.at_optimum(joint, optimum), strict=True
    ):
        noise, filling, _ = shot_noise(problem, misfit, *linear)
        noises.append(noise)
        fillings.append(filling if misfit.priors is None else filling + misfit.pulls(point)[1] ** 2)
    covariance, chi_squares, freedom = joint_engine.covariance_and_agreement(
        joint, optimum, xp.stack(fillings)
    )
    if xp is np:
        from scipy.special import gammaincc
    else:
        from jax.scipy.special import gammaincc
    deviations = joint.points(xp.sqrt(abs(covariance.diagonal)))
    normal = optimum.near.normal
    wide = xp.stack(
        [
            shot.coordinates.too_wide(*both)
            for shot, *both in zip(joint.shots, points, deviations, strict=True)
        ]
    )
    inverse = normal.eliminated(np.zeros(len(optimum.point), bool))[0]
    singular = is_singular(normal.shared, inverse, limits.samples * (10 * limits.roughness) ** 2)
    slopes = xp.stack(
        [shot.coordinates.slopes(point) for shot, point in zip(joint.shots, points, strict=True)]
    )
    covariance = covariance.scaled(slopes[0, :count], slopes[:, count:])
    return {
        "blocks": covariance._replace(shared=xp.where(xp.diag(singular), np.inf, covariance.shared)),
        "is_undetermined": xp.concatenate([wide[0, :count] | singular, wide[:, count:].ravel()]),
        "noises": tuple(noises),
        "chi_squared": optimum.near.squares,
        "p_values": xp.where(freedom > 0, gammaincc(xp.maximum(freedom, 1) / 2, chi_squares / 2), 1),
    }


def _levels_at(inputs: tuple[list[FitProblem], JointMisfit, Array, list[Array]]) -> list[Levels]:
    problems, joint, point, least = inputs
    return joint_engine.noise_levels(
        problems, joint, Optimum(point, joint.quadratic(point), jnp.array(True)), least
    )


def _followed(
    problems: list[FitProblem],
    priors: Any,
    joint: JointMisfit,
    limits: Any,
    optimum: Optimum,
    least: list[Array],
) -> tuple[JointMisfit, Optimum]:
    """What the search found on constants, with its derivatives by everything in the problems."""

    def objective(levels: list[Levels]) -> JointMisfit:
        return on_device(joint.for_problems(problems, priors, levels))

    found = on_device(optimum.point)
    levels = jax.tree.map(jnp.asarray, [shot.levels for shot in joint.shots])
    # Each shot's weight moves with its noise, and the noise with the optimum.
    point = follow_optimum(objective(levels), found, limits)
    levels = with_derivative_of(levels, (problems, objective(levels), point, least), function=_levels_at)
    followed = objective(levels)
    point = follow_optimum(followed, found, limits)
    return followed, Optimum(point, followed.quadratic(point), optimum.converged)


def _conflicts(
    problems: list[FitProblem], joint: JointMisfit, optimum: Optimum, covariance: BlockCovariance
) -> Conflicts:
    """In the order of the result's names. `covariance` is in SI."""
    xp = namespace(optimum.point)
    if not any(problem.is_constrained for problem in problems):
        return Conflicts(*xp.zeros((2, len(optimum.point)), bool))
    count = len(joint.shared.names)
    points = joint.points(optimum.point)

    def in_order(of_shared: Any, of_each: Sequence[Any]) -> Array:
        return xp.concatenate([of_shared[:count], *(own[count:] for own in of_each)])

    each = [shot.coordinates for shot in joint.shots]
    values = in_order(joint.shared.values(points[0, :count]), list(map(Coordinates.values, each, points)))
    slopes = in_order(joint.shared.slopes(points[0, :count]), list(map(Coordinates.slopes, each, points)))
    deviations = abs(covariance.diagonal) ** 0.5

    priors = [one.priors or Priors(*np.zeros((2, points.shape[1]))) for one in problems]
    means = in_order(joint.priors.means, [one.means for one in priors])
    precisions = in_order(joint.priors.precisions, [one.precisions for one in priors])
    following = optimum.near.normal.inverse_diagonal * (slopes * precisions) ** 2
    of_priors = is_against_prior((values - means) * precisions, deviations * precisions, following)

    ends = [
        in_order(joint.shared.stated_ends[side], [one.stated_ends[side] for one in each]) for side in (0, 1)
    ]
    is_headline = np.array(problems[0].free) == problems[0].headline
    is_result = in_order(is_headline, [is_headline] * len(each))
    step = optimum.unbounded_step
    of_bounds = is_against_bound(optimum.point, ends, step, deviations / abs(slopes), is_result)
    return Conflicts(of_priors, of_bounds)


def _status_of_curves(problems: list[FitProblem], joint: JointMisfit, optimum: Optimum) -> Array:
    """That of the first shot that the model misses, or whose noise is not as it was stated."""
    points = joint.points(optimum.point)
    linearised = joint_engine.at_optimum(joint, optimum)
    statuses = []
    for problem, shot, point, linear in zip(problems, joint.shots, points, linearised, strict=True):
        statuses.append(curve_status(problem, shot.coordinates.placed(problem.model, point), *linear))
    return first_of(*((status != Status.OK, status) for status in statuses))


def joint_result(problem: JointProblem, search: JointSearch) -> JointResult:
    """With NumPy arrays where nothing is traced."""
    problems, count, priors = problem
    fixed, starts, joint, limits, optimum = search
    searched = joint, optimum
    if is_traced(problem):
        is_usable = namespace(optimum.point).isfinite(optimum.near.squares)
        problems, priors = without_derivative_unless(is_usable, (problems, priors))
        differentiable = problems
        if not is_transformed(fixed):
            differentiable = [one.padded(padded_length(len(one.curve.times))) for one in problems]
        differentiable = on_device(differentiable)
        joint, optimum = _followed(
            differentiable, priors, joint, limits, optimum, joint_engine.least_sigmas(starts)
        )
    else:
        problems = differentiable = fixed
    fields = _statistics(differentiable, joint, limits, optimum)
    conflicts = _conflicts(fixed, *searched, constant(fields["blocks"]))
    point = optimum.point
    lengths = [len(one.curve.times) for one in problems]
    fitted = [
        curve[:length]
        for (curve, _), length in zip(joint_engine.at_optimum(joint, optimum), lengths, strict=True)
    ]
    fields["noises"] = tuple(
        noise._shortened(length) for noise, length in zip(fields["noises"], lengths, strict=True)
    )

    xp = namespace(point)
    unknown = problems[0].unknown
    names = problems[0].free
    status = first_of(
        *((start.bad_input != Status.OK, start.bad_input) for start in starts),
        (~namespace(optimum.point).isfinite(optimum.near.squares), Status.NO_SOLUTION),
        (fields["is_undetermined"].any(), Status.UNDETERMINED),
        (~optimum.converged, Status.NOT_CONVERGED),
        *conflicts.cases,
        (fields["p_values"].min() * len(problems) < DISAGREE, Status.SHOTS_DISAGREE),
        (np.True_, _status_of_curves(fixed, *searched)),
    )
    point = xp.where(status < FIRST_FAILURE, point, np.nan)
    points = joint.points(point)
    models = tuple(
        shot.coordinates.placed(one.model, own)
        for shot, one, own in zip(joint.shots, problems, points, strict=True)
    )
    found = unchecked(
        JointResult,
        **fields,
        quantity=unknown,
        status=status,
        noise=None,
        shared=names[:count],
        free=names[count:],
        values=joint.values(point),
        models=models,
        residuals=tuple(one.curve.signal - curve for one, curve in zip(problems, fitted, strict=True)),
        _is_contradicted=conflicts.named,
        _used=tuple(one.restricted.used for one in problems),
        value=None,
        uncertainty=None,
    )
    value = found.parameters.get(unknown, getattr(models[0], unknown))
    return altered(found, value=value, uncertainty=found.uncertainties.get(unknown, xp.zeros(())))


@exact_products
def _solved(problem: JointProblem) -> JointResult:
    with np.errstate(all="ignore"):
        return joint_result(problem, joint_engine.search(problem))


def fit_joint(
    shots: Sequence[Sequence[Any]],
    *,
    shared: Iterable[str] = DEFAULT_SHARED,
    free: Iterable[str] = DEFAULT_FREE,
    priors: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    **options: Any,
) -> JointResult:
    """One least-squares fit to several shots, each with its own length and noise.

    It can be differentiated like `fit`.

    Args:
        shots: Each is (curve, geometry, pulse). A dict as a fourth item holds that shot's own options.
        shared: The parameters that all shots have in common.
        free: Those of which each shot has its own.
        priors: As for `fit`. One on a shared parameter counts once, and one on a free parameter for each
            shot.
        **options: Those of `fit`, for all shots. `noise` may be a list.

    Returns:
        An estimate that also has `parameters` and `uncertainties`, the `covariance` in the order of `names`,
        each shot's `models` and `residuals`, the p-value of their `agreement`, and the index of an `outlier`.

    Raises:
        FlashError: If a shot cannot be used. The message gives its index.

    Examples:
        >>> joint = sf.fit_joint([(curve, slab, pulse), (curve, slab, pulse)])
        >>> round(float(sf.fit(curve, slab, pulse).uncertainty / joint.uncertainty), 1)
        1.4
    """
    return on_device(_solved(JointProblem.of(shots, shared, free, priors=priors, **options)))
