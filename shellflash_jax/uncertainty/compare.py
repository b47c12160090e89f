"""Every estimator on one curve or on a batch, a user's own among them."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from ..batch.fit_batch import fit_batch
from ..errors import FlashError, NotTraceable
from ..estimators.comparison import METHODS, Comparison
from ..estimators.integral import CLOSED_FORM_VALUES
from ..fitting.dispatch import Method, run, solve, split_batch
from ..fitting.engine import converge
from ..fitting.judging.verdict import not_applicable
from ..fitting.problem import DEFAULT_FREE, KNOWN, FitProblem, check_names
from ..fitting.results import Estimate
from ..noise.model import Noise, NoiseLike
from ..physics.effects import AbstractEffect
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import concrete, is_transformed, on_host
from ..runtime.chunks import compiling_pays, own_part
from ..runtime.threads import in_threads
from ..text import UNNAMED
from .cramer_rao import cramer_rao_bound
from .inputs import Measurement
from .own_estimators import with_uncertainty
from .quantities import one_estimate

# The bound is taken at the fits of so many curves.
_FITS_FOR_THE_BOUND = 20


def _restricted(problem: FitProblem) -> FitProblem:
    """Only the fits know of a window, but every method heeds the curve's own mask."""
    if problem.window is None and problem.mask is None:
        return problem
    curve = problem.curve
    inside = problem.replace(curve=concrete(curve.replace(signal=curve.times, mask=None))).restricted.used
    if curve.mask is not None:
        inside = inside & concrete(curve.mask)
    return problem.replace(curve=curve.replace(mask=inside), window=None, mask=None)


def _methods(problem: FitProblem) -> dict[str, Method]:
    """The closed form has no way to allow for an effect that is not a delay."""
    is_beyond = problem.model.effects or set(problem.given) - {"offset", "biot", *CLOSED_FORM_VALUES}
    return METHODS | ({"integral": not_applicable} if is_beyond else {})


def _own_estimate(estimator: Callable, problem: FitProblem, noise: Noise | None) -> Estimate:
    curve = problem.curve
    if curve.mask is not None and not is_transformed(curve.mask):  # a user's function may not look at a mask
        used = np.asarray(curve.mask)
        curve = Thermogram(concrete(curve.times)[used], concrete(curve.signal)[used])
        noise = noise and noise._of_samples(used)
    measurement = Measurement(estimator, curve, problem.model.geometry, problem.model.pulse, None, {})
    returned = measurement(curve.signal)
    quantity = one_estimate(returned, None).quantity
    if quantity not in (UNNAMED, problem.unknown) and isinstance(returned, Estimate):
        raise FlashError(
            f"An estimator gives a {quantity}, and the others a {problem.unknown}; leave it out."
        )
    estimate = one_estimate(returned, problem.unknown)
    if hasattr(returned, "uncertainty"):
        return returned if isinstance(returned, Estimate) else estimate
    try:
        return with_uncertainty(estimate, measurement, noise, problem.unknown)
    except NotTraceable:
        return estimate.replace(uncertainty=np.asarray(np.nan))


def _own_in_batch(estimator: Callable, problem: FitProblem) -> Estimate:
    """A bad curve gets a status, and stops no other."""
    plain = solve(converge, problem)
    try:
        return _own_estimate(estimator, problem, plain.noise)
    except FlashError:
        if np.isfinite(plain.value):
            raise
        return plain


def _one_by_one(problem: FitProblem) -> Callable[[int], FitProblem]:
    each, common = on_host(split_batch(problem))
    return lambda row: eqx.combine(own_part(each, row), common)


def _stacked(estimates: Iterable[Estimate], quantity: str) -> Estimate:
    rows = [on_host((one.value, one.uncertainty, one.status)) for one in estimates]
    return Estimate(quantity, *map(np.array, zip(*rows, strict=True)), None)  # type: ignore[arg-type, call-arg]


def _on_batch(method: Method, problem: FitProblem) -> Estimate:
    count = len(problem.curve.signal)
    if compiling_pays(count) or is_transformed(problem):
        return run(method, problem)
    single = _one_by_one(problem)
    return _stacked(in_threads(lambda row: solve(method, single(row)), range(count)), problem.unknown)


def _spread(total: int, count: int) -> np.ndarray:
    """Up to `count` places, at steps of the golden ratio, so as to meet no single column of an image."""
    if total <= count:
        return np.arange(total)
    golden_ratio = (5**0.5 - 1) / 2
    shares = np.arange(count) * golden_ratio % 1
    return np.unique((shares * total).astype(int))


def _bound(problem: FitProblem, truth: np.ndarray) -> float:
    """The rms over some curves, each with its own fitted loss and amplitude, and their pooled noise.

    Each counts as a share of its own truth, and the result is that share of the mean truth.
    """
    count = len(problem.curve.signal)
    single = _one_by_one(problem)
    fits = {row: solve(converge, single(row)) for row in _spread(count, _FITS_FOR_THE_BOUND).tolist()}
    fits = {row: one for row, one in fits.items() if np.isfinite(one.value)}
    if not fits:
        return np.nan
    noise = problem.noise
    if noise is None:
        variances = np.median([one.noise.sigma**2 * one.noise.shares for one in fits.values()], axis=0)
        correlations = next(iter(fits.values())).noise.correlations
        noise = Noise(variances.sum() ** 0.5, correlations, shares=variances / variances.sum())
    bounds = []
    for row, one in fits.items():
        curve = single(row).curve
        own_truth = np.broadcast_to(truth, count)[row]
        model = one.model.replace(**{problem.unknown: own_truth})
        own_noise = on_host(noise)._of_samples(curve.used)  # type: ignore[arg-type]
        bound = cramer_rao_bound(model, curve.times[curve.used], own_noise, free=problem.free)
        bounds.append(float(bound) / own_truth)
    return float(np.mean(truth) * np.sqrt(np.mean(np.square(bounds))))


def _checked_truth(truth: ArrayLike, curve: Thermogram) -> np.ndarray:
    values = np.asarray(truth, float)
    if values.shape not in ((), curve.signal.shape[:-1]) or not np.all((values > 0) & (values < np.inf)):
        raise FlashError("truth must be above zero, in SI: one value, or one for each curve.")
    return values


def compare(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    offset: ArrayLike | None = None,
    noise: NoiseLike | None = None,
    estimators: Mapping[str, Callable[..., Any]] | None = None,
    truth: ArrayLike | None = None,
    window: tuple[float, float] | None = None,
    mask: ArrayLike | None = None,
    effects: Iterable[AbstractEffect] = (),
    biot: ArrayLike | None = None,
    **known: Any,
) -> Comparison:
    """Runs every estimator on a curve or a batch, each with its defaults.

    Args:
        curve: One signal, or a batch.
        geometry: The sample.
        pulse: The flux on the heated face.
        offset: The signal before the flash, if it is known.
        noise: A `Noise` or a sigma. By default it is estimated from the data.
        estimators: Further ones by name. Each is a function of (curve, geometry, pulse) that returns the
            sample's unknown in SI, or an `Estimate`. A number gets its uncertainty from the function's
            Jacobian. If it has none, that is NaN; find its scatter with `monte_carlo`.
        truth: The true value (SI), for all curves or for each. It adds each estimator's bias, scatter and
            coverage, and its scatter over the Cramér–Rao bound for the parameters that `fit` frees.
        window: (start, end) of the times (s) to use.
        mask: True for each sample to use.
        effects: Effects of your own, at their known values.
        biot: The heat loss hL/k, if it is known. Every method takes it as given, except the closed form,
            which has no way to.
        **known: What is known of the detector, by the names that `fit` takes, for the built-in estimators.

    Returns:
        The estimates by name. One that cannot allow for what is given has the status `NOT_APPLICABLE`.

    Raises:
        FlashError: If a single curve cannot be used, or a name is taken.

    Examples:
        >>> def parker(curve, geometry, pulse):
        ...     half_rise = jnp.sum(jax.nn.sigmoid(50 * (0.45 - curve.signal[:300]))) * 1e-4
        ...     return 0.1388 * geometry.thickness**2 / (half_rise - pulse.centroid)
        >>> bool(sf.compare(curve, slab, pulse, estimators={"mine": parker})["mine"].uncertainty > 0)
        True
    """
    check_names(known, KNOWN)
    estimators = {} if estimators is None else estimators
    if not isinstance(estimators, Mapping) or not all(map(callable, estimators.values())):
        raise FlashError("estimators must map names to functions; write estimators={'mine': function}.")
    if taken := sorted(set(estimators) & set(METHODS)):
        raise FlashError(f"{taken[0]!r} is the name of a built-in estimator; call yours something else.")
    given = {"offset": offset, "biot": biot}
    free = [name for name in DEFAULT_FREE if given.get(name) is None]
    options = {"free": free, **given, "noise": noise, "effects": effects, **known}
    problem = _restricted(FitProblem.of(curve, geometry, pulse, window=window, mask=mask, **options))
    truth = None if truth is None else _checked_truth(truth, curve)

    if curve.signal.ndim == 1:
        estimates = {name: run(method, problem) for name, method in _methods(problem).items()}
        for name, estimator in estimators.items():
            estimates[name] = _own_estimate(estimator, problem, estimates["fit"].noise)
        return Comparison(estimates, truth=truth)

    estimates = {"fit": fit_batch(problem.curve, geometry, pulse, **options)}
    for name, method in _methods(problem).items():
        if name not in estimates:
            estimates[name] = _on_batch(method, problem)
    for name, estimator in estimators.items():
        singles = map(_one_by_one(problem), range(len(curve.signal)))
        estimates[name] = _stacked((_own_in_batch(estimator, one) for one in singles), problem.unknown)
    return Comparison(estimates, truth=truth, bound=None if truth is None else _bound(problem, truth))
