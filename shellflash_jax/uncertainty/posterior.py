"""The posterior of a fit's parameters, drawn by BlackJAX's No-U-Turn sampler."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..errors import FlashError
from ..fitting.dispatch import run_on_host
from ..fitting.engine import converge, initial_guess
from ..fitting.problem import FitProblem
from ..fitting.results import Estimate, FitResult, parameter_columns
from ..fitting.search.coordinates import Coordinates
from ..fitting.search.quadratic import Vector
from ..fitting.status import CONTRADICTED, Status, first_of
from ..noise.likelihood import log_density, without_idle_parts
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import Array, is_transformed, on_host
from ..runtime.compiled import traced
from ..runtime.padding import padded_length
from ..runtime.threads import in_threads
from ..text import with_unit

# Past these, the draws are not to be trusted.
_MOST_R_HAT, _FEWEST_EFFECTIVE = 1.05, 100
# A first scale for a coordinate that the fit leaves undetermined.
_WIDEST = 1.0


class Posterior(Estimate):
    """The posterior's mean as the `value`, its standard deviation as the `uncertainty`, and the central 95 %.

    `draws` are [chains, draws] for each free parameter, in SI. `fit` is where the chains began.
    """

    interval: tuple[float, float]
    draws: dict[str, Float[np.ndarray, "chains draws"]]
    r_hat: dict[str, float]
    effective_draws: dict[str, float]
    divergences: int
    fit: FitResult

    @property
    def parameters(self) -> dict[str, float]:
        """The posterior's means, in SI."""
        return {name: float(draws.mean()) for name, draws in self.draws.items()}

    @property
    def uncertainties(self) -> dict[str, float]:
        return {name: float(draws.std(ddof=1)) for name, draws in self.draws.items()}

    def _further_columns(self) -> dict[str, Any]:
        low, high = self.interval
        return {"interval_low": low, "interval_high": high} | parameter_columns(self)

    def _rows(self) -> list[list[str]]:
        def shown(name: str, draws: np.ndarray) -> str:
            moments = draws.mean(), draws.std(ddof=1)
            return with_unit(*moments, name)

        return [
            [
                name,
                shown(name, draws),
                f"R̂ {self.r_hat[name]:.3f}, {self.effective_draws[name]:.0f} effective draws",
            ]
            for name, draws in self.draws.items()
        ]


class _Target(NamedTuple):
    """The posterior over unbounded positions, which the fit's covariance makes about standard normal."""

    problem: FitProblem
    coordinates: Coordinates
    centre: Vector
    factor: Float[Array, "free free"]
    is_log_flat: Vector

    def point(self, position: Vector) -> tuple[Vector, Array]:
        """The coordinates, bent away from their bounds within a standard uncertainty, and the log slope."""
        free = self.centre + self.factor @ position
        width = jnp.linalg.norm(self.factor, axis=1) / 2
        below, above = (
            (free - np.clip(bound, -1e6, 1e6)) / width
            for bound in (self.coordinates.lower, self.coordinates.upper)
        )
        point = free + width * (jax.nn.softplus(-below) - jax.nn.softplus(above))
        log_slope = (
            jax.nn.log_sigmoid(below) + jax.nn.log_sigmoid(-above) + jnp.log(-jnp.expm1(above - below))
        )
        return jnp.clip(point, self.coordinates.lower, self.coordinates.upper), log_slope.sum()

    def log_density(self, position: Vector) -> Array:
        problem = self.problem
        point, density = self.point(position)
        density += jnp.sum(jnp.log(abs(self.coordinates.slopes(point))) * (1 - self.is_log_flat))
        if problem.priors is not None:
            density -= (
                jnp.sum(
                    ((self.coordinates.values(point) - problem.priors.means) * problem.priors.precisions) ** 2
                )
                / 2
            )
        assert problem.noise is not None
        model = self.coordinates.placed(problem.model, point)
        density += log_density(model, problem.restricted, problem.noise, problem.solver)
        return jnp.where(model.is_valid() & jnp.isfinite(density), density, -jnp.inf)


@traced
def _chain(target: _Target, key: PRNGKeyArray, warmup: int, draws: int) -> tuple[Array, Array]:
    import blackjax

    for_start, for_warmup, for_draws = jax.random.split(key, 3)
    limits = {"max_num_doublings": 8}
    adaptation = blackjax.window_adaptation(
        blackjax.nuts, target.log_density, is_mass_matrix_diagonal=False, target_acceptance_rate=0.9, **limits
    )
    (state, tuned), _ = adaptation.run(for_warmup, jax.random.normal(for_start, target.centre.shape), warmup)
    step = blackjax.nuts(target.log_density, **tuned | limits).step

    def draw(state: Any, key: PRNGKeyArray) -> Any:
        state, info = step(key, state)
        return state, (target.coordinates.values(target.point(state.position)[0]), info.is_divergent)

    return jax.lax.scan(draw, state, jax.random.split(for_draws, draws))[1]


def _target(problem: FitProblem, fit: FitResult) -> _Target:
    coordinates = initial_guess(problem).misfit.coordinates
    centre = coordinates.point(fit.model)
    slopes = coordinates.slopes(centre)
    covariance = np.asarray(fit.covariance) / np.outer(slopes, slopes)
    deviations = np.sqrt(covariance.diagonal())
    correlations = np.where(
        np.isfinite(covariance), np.nan_to_num(covariance / np.outer(deviations, deviations)), 0
    )
    np.fill_diagonal(correlations, 1)
    spreads, axes = np.linalg.eigh(correlations)
    factor = np.minimum(deviations, _WIDEST)[:, None] * axes * np.sqrt(np.maximum(spreads, 1e-10))[None]
    has_prior = np.zeros(len(centre), bool) if problem.priors is None else problem.priors.precisions > 0
    assert fit.noise is not None
    noise = without_idle_parts(fit.noise)
    sampled = problem.replace(noise=noise).padded(padded_length(len(problem.curve.times)))
    return _Target(sampled, coordinates, centre, factor, 1.0 * (coordinates.is_logarithmic & ~has_prior))


def _diagnostics(draws: Float[np.ndarray, "chains draws free"]) -> tuple[np.ndarray, np.ndarray]:
    """The split, rank-normalised and folded R̂, and the effective number of draws (Vehtari et al., 2021)."""
    from blackjax import diagnostics

    with jax.numpy_rank_promotion("allow"):  # as BlackJAX needs
        r_hat = jax.jit(diagnostics.rhat)(draws)
        effective = jax.jit(diagnostics.ess_bulk)(draws)
    return np.ravel(r_hat), np.ravel(effective)


def posterior(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    seed: int = 0,
    chains: int = 4,
    draws: int = 500,
    warmup: int = 300,
    **options: Any,
) -> Posterior:
    """Draws from the posterior of a fit's free parameters, by the No-U-Turn sampler.

    Use it where the model is far from linear over the uncertainty, as for a thin coating. A parameter without
    a prior is uniform within its bounds, or log-uniform if it can only be positive. The noise is taken as
    known; by default it is the fit's estimate. It needs the extra `shellflash-jax[posterior]`.

    Args:
        curve: One signal.
        geometry: The sample.
        pulse: The flux on the heated face.
        seed: For the random numbers.
        chains: How many independent chains.
        draws: From each chain.
        warmup: The steps in which each chain tunes itself.
        **options: Those of `fit`, such as `free`, `priors` and `noise`, but not `loss`, `regressors` or
            `optimizer`.

    Returns:
        An estimate with the central 95 % `interval`, the `draws`, `r_hat` and `effective_draws` by name, the
        number of `divergences`, and the `fit` at which the chains began. `arviz.summary` takes the draws as
        they are.

    Raises:
        FlashError: If BlackJAX is missing, the fit fails, or it is called under `jit`, `vmap` or `grad`.

    Examples:
        >>> found = sf.posterior(curve, slab, pulse, chains=2, draws=50, warmup=50)
        >>> found.draws["diffusivity"].shape
        (2, 50)
    """
    try:
        import blackjax  # noqa: F401
    except ImportError:
        raise FlashError("posterior needs BlackJAX; run pip install 'shellflash-jax[posterior]'.") from None
    problem = FitProblem.of(curve, geometry, pulse, **options)
    if any(option is not None for option in (problem.loss, problem.regressors, problem.optimizer)):
        raise FlashError(
            "posterior takes no loss, regressors or optimizer; mask or subtract the disturbance."
        )
    if curve.signal.ndim != 1 or is_transformed(problem) or problem.unknown not in problem.free:
        raise FlashError(
            "posterior takes one curve with a free unknown, outside jit, vmap and grad; check the call."
        )
    if chains < 1 or min(draws, warmup) < 20:
        raise FlashError("posterior needs a chain, and 20 draws and warmup steps; raise them.")
    problem = on_host(problem)
    problem = eqx.tree_at(lambda one: one.curve.times, problem, problem.curve.times.astype(float))
    fit = run_on_host(converge, problem)
    if not np.isfinite(fit.value):
        raise FlashError(fit.reason)
    with np.errstate(all="ignore"):
        target = _target(problem, fit)

    def one_chain(index: int) -> Any:
        return on_host(_chain(target, jax.random.fold_in(jax.random.key(seed), index), warmup, draws))

    first = one_chain(0)  # it compiles
    values, divergent = map(np.array, zip(first, *in_threads(one_chain, range(1, chains)), strict=True))

    r_hat, effective = _diagnostics(values)
    mixed = (r_hat < _MOST_R_HAT).all() and (effective > _FEWEST_EFFECTIVE).all()
    named = dict(zip(fit.free, np.moveaxis(values, 2, 0), strict=True))
    unknown = named[problem.unknown]
    status = first_of(
        (fit.status in CONTRADICTED, fit.status),
        (not mixed, Status.POORLY_MIXED),
        (divergent.any(), Status.DIVERGENT),
    )
    return Posterior(
        problem.unknown,
        unknown.mean(),
        unknown.std(ddof=1),
        status,
        fit.noise,
        interval=tuple(np.percentile(unknown, [2.5, 97.5]).tolist()),
        draws=named,
        r_hat=dict(zip(fit.free, r_hat.tolist(), strict=True)),
        effective_draws=dict(zip(fit.free, effective.tolist(), strict=True)),
        divergences=int(divergent.sum()),
        fit=fit,
    )
