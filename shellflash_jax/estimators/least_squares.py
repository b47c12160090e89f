"""The least-squares fit, and its first step alone."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..physics import paths
from ..physics.geometry import AbstractGeometry
from ..physics.model import FlashModel
from ..physics.nonlinearity import Nonlinearity
from ..physics.precision import epsilon
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..solvers.base import AbstractSolver
from .entry import input_status, run, unknown_of, verdict
from .estimate import FitResult
from .fit_setup import FitOptions, set_up_fit
from .linear import invert
from .minimise import Limits, Optimum, Quadratic, constant, follow_optimum, linearise, minimise
from .misfit import Misfit, soften
from .noise import Noise, NoiseLike, scaled
from .noise_estimation import estimate_noise
from .outline import outline
from .parameters import DEFAULT_FREE, Coordinates, starting_model
from .spread import spread
from .status import FIRST_FAILURE, Status

Search = Callable[[Misfit, Limits, FitOptions], tuple[Misfit, Optimum]]


def _covariance(misfit: Misfit, optimum: Optimum, options: FitOptions) -> tuple[Array, Array, Array, Noise]:
    """The normal matrix, its inverse, the sandwich covariance in coordinates, and the signal's noise."""
    residuals, jacobian, curve = optimum.residuals, optimum.jacobian, misfit.curve
    samples = len(curve.times)
    if misfit.loss is not None:
        # An M-estimate moves like a plain fit to the residuals ψ(r)/mean ψ′(r).
        loss = misfit.loss
        residuals, jacobian = linearise(dataclasses.replace(misfit, loss=None), optimum.point)
        pull = jax.grad(lambda values: jnp.sum(soften(values, loss, misfit.deviation) ** 2) / 2)
        pulls, stiffness = jax.jvp(pull, (residuals[:samples],), (jnp.ones(samples),))
        residuals = pulls / jnp.mean(stiffness, where=curve.used)
    normal = jacobian.T @ jacobian
    inverse = invert(normal)
    influence = inverse @ jacobian.T
    by_data, by_priors = influence[:, :samples], influence[:, samples:]
    if options.noise is None:
        noise = estimate_noise(residuals[:samples], curve.mask, _parameter_count(misfit))
        covariance = noise.propagate(by_data)
        factors = misfit.factors.max() if options.weights is None else misfit.factors
        noise = scaled(noise, jnp.where(factors > 0, 1 / factors, 0))
    else:
        noise = options.noise
        covariance = noise.propagate(by_data * misfit.factors[None])
    covariance += misfit.prior_weight**2 * by_priors @ by_priors.T + optimum.shortfall**2 * jnp.eye(
        len(normal)
    )
    return normal, inverse, covariance, noise


def _parameter_count(misfit: Misfit) -> Array:
    terms = 0 if misfit.regressors is None else jnp.any(misfit.regressors != 0, axis=0).sum()
    return jnp.asarray(len(misfit.coordinates.names) + terms)


def _iterate(misfit: Misfit, limits: Limits, options: FitOptions) -> tuple[Misfit, Optimum]:
    def solve(misfit: Misfit, start: Array) -> Optimum:
        return minimise(misfit, start, limits, options.max_steps, options.optimizer)

    if misfit.loss is None and not misfit.priors:
        return misfit, solve(misfit, misfit.coordinates.start)

    # Robust losses and priors need the noise level, so each pass takes it from the one before.
    fixed = constant(misfit)
    unknown = unknown_of(fixed.coordinates.model)
    first = options.free.index(unknown) if unknown in options.free else 0

    def one_pass(carry: Any, _: Any) -> Any:
        start, deviation, prior_weight = carry
        current = dataclasses.replace(fixed, deviation=deviation, prior_weight=prior_weight)
        optimum = solve(current, start)
        residuals = fixed.factors * (fixed.fitted(optimum.point) - fixed.curve.signal)
        spread_of_most = 1.4826 * jnp.nanmedian(jnp.where(fixed.curve.used, jnp.abs(residuals), jnp.nan))
        _, inverse, covariance, _ = _covariance(current, optimum, options)
        as_if_white = jnp.sqrt(covariance[first, first] / inverse[first, first])
        levels = jnp.maximum(jnp.array([spread_of_most, as_if_white]), 1e3 * limits.roughness)
        return (optimum.point, *levels), (optimum, deviation, prior_weight)

    start = (fixed.coordinates.start, jnp.array(0.05), jnp.array(0.01))
    passes = jax.lax.scan(one_pass, start, length=3)[1]
    optimum, deviation, prior_weight = jax.tree.map(lambda stacked: stacked[-1], passes)
    return dataclasses.replace(misfit, deviation=deviation, prior_weight=prior_weight), optimum


def _converge(misfit: Misfit, limits: Limits, options: FitOptions) -> tuple[Misfit, Optimum]:
    misfit, optimum = _iterate(misfit, limits, options)
    return misfit, optimum._replace(point=follow_optimum(misfit, optimum.point, limits))


def _step_once(misfit: Misfit, limits: Limits, options: FitOptions) -> tuple[Misfit, Optimum]:
    start = misfit.coordinates.start
    residuals, jacobian = linearise(misfit, start)
    step = Quadratic.of(start, residuals, jacobian).step(limits)
    # The error left is of the order of the step squared.
    linear = jnp.abs(step).max() < 0.2
    return misfit, Optimum(start + step, residuals + jacobian @ step, jacobian, linear, step @ step / 3)


def _least_squares(search: Search, whole: Thermogram, model: FlashModel, options: FitOptions) -> FitResult:
    curve = options.restrict(whole)
    rough = outline(curve, model)
    bad_input = input_status(curve, model, finite=jnp.isfinite(curve.signal).all(), rises=rough.rises)
    coordinates = Coordinates(
        starting_model(model, options.from_data, rough), options.free, rough.height, rough.lag
    )

    factors = curve.used / jax.lax.stop_gradient(
        jnp.where(bad_input == Status.OK, jnp.abs(rough.height), jnp.nan)
    )
    if options.weights is not None:
        factors *= jnp.sqrt(options.weights / jnp.mean(options.weights, where=curve.used))
    unset = jnp.ones(())
    misfit = Misfit(
        coordinates,
        curve,
        options.solver,
        factors,
        options.regressors,
        options.priors,
        options.loss,
        unset,
        unset,
    )
    count = curve.used.sum().astype(float)
    # An offset far above the rise costs digits.
    roughness = options.solver.roughness + epsilon() * jnp.abs(rough.offset / rough.height)
    limits = constant(Limits(coordinates.lower, coordinates.upper, count, roughness))
    misfit, optimum = search(misfit, limits, options)

    normal, inverse, covariance, noise = _covariance(constant(misfit), constant(optimum), options)
    found = spread(constant(coordinates), constant(optimum.point), limits, normal, inverse, covariance)
    best = coordinates(optimum.point)
    failed = ~jnp.isfinite(optimum.residuals).all()
    value = jnp.where(failed, jnp.nan, paths.get(best, unknown_of(model)))
    fields = verdict(
        model,
        value,
        found.uncertainty,
        (failed, Status.NO_SOLUTION),
        *found.cases(optimum.converged),
        bad_input=bad_input,
    )
    usable = fields["status"] < FIRST_FAILURE
    fitted = jnp.where(usable, misfit.fitted(optimum.point), jnp.nan)

    variance = jax.lax.stop_gradient(jnp.sum((optimum.residuals[: len(fitted)]) ** 2) / count)
    rms = jnp.sqrt(variance) * jax.lax.stop_gradient(jnp.abs(rough.height))
    deviance = count * (jnp.log(2 * jnp.pi) + 2 * jnp.log(rms) + 1)
    parameters = _parameter_count(misfit) + 1
    return FitResult(
        **fields,
        noise=noise,
        free=options.free,
        model=coordinates(jnp.where(usable, optimum.point, jnp.nan)),
        covariance=jnp.where(usable, found.covariance, jnp.nan),
        is_at_bound=found.at_bound,
        is_undetermined=found.undetermined,
        fitted=fitted,
        residuals=whole.signal - fitted,
        residual_rms=rms,
        aic=deviance + 2 * parameters,
        bic=deviance + jnp.log(count) * parameters,
        effective_samples=count * jnp.minimum(variance * inverse[0, 0] / covariance[0, 0], 1),
    )


def fit_kernel(curve: Thermogram, model: FlashModel, options: FitOptions) -> FitResult:
    return _least_squares(_converge, curve, model, options)


def _one_step_kernel(curve: Thermogram, model: FlashModel, options: FitOptions) -> FitResult:
    return _least_squares(_step_once, curve, model, options)


def fit(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    free: Iterable[str] = DEFAULT_FREE,
    diffusivity: ArrayLike | None = None,
    contact_resistance: ArrayLike | None = None,
    amplitude: ArrayLike | None = None,
    biot: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    drift: ArrayLike | None = None,
    shift: ArrayLike | None = None,
    coupling: ArrayLike | None = None,
    penetration: ArrayLike | None = None,
    nonlinear: Nonlinearity | None = None,
    priors: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    window: tuple[float, float] | None = None,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    loss: str | None = None,
    regressors: Float[ArrayLike, "samples terms"] | None = None,
    noise: NoiseLike | None = None,
    solver: AbstractSolver | None = None,
    optimizer: Any = None,
    max_steps: int | None = None,
) -> FitResult:
    """Least squares on the parameters of a `FlashModel` that `free` names, started from the data.

    - `free`: the model's own parameters, or numbers inside it, such as "pulse.width". "diffusivity" stands
      for a layered wall's unknown, whichever it is.
    - `diffusivity` to `penetration`: the value of a fixed parameter, or the start of a free one. Left out, a
      fixed parameter is 0; the unknown and the amplitude must be free or given.
    - `priors`: {name: (value, standard uncertainty)}. Such a parameter is freed, and held by its prior.
    - `window` (start, end) in seconds and `mask` choose the samples. `weights` are relative, as 1/σ².
    - `loss`: "huber", "soft_l1" or "cauchy", scaled by the noise in the data.
    - `regressors`: further shapes in the signal, such as hum, each fitted with its own coefficient.
    - `noise`: a `Noise` or a sigma. By default its level and correlation are estimated from the residuals.
    - `optimizer`: any Optax optimiser. By default, Levenberg–Marquardt.
    """
    model, options = set_up_fit(**locals())
    return run(fit_kernel, curve, model, options)


def one_step_estimate(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    free: Iterable[str] = DEFAULT_FREE,
    amplitude: ArrayLike | None = None,
    biot: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    coupling: ArrayLike | None = None,
    penetration: ArrayLike | None = None,
    noise: NoiseLike | None = None,
) -> FitResult:
    """A closed-form start and one linear correction, with no iteration. Arguments are as for `fit`.

    The start is the paper's α = G/lag, with the lag read from a table of curves so that loss does not spoil
    it. The uncertainty includes what one step leaves; the status is NOT_CONVERGED when that is large.
    """
    model, options = set_up_fit(**locals())
    return run(_one_step_kernel, curve, model, options)
