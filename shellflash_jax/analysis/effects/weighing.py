"""A value and an uncertainty that cover the choice of model."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ...errors import FlashError
from ...fitting.coordinates import Coordinates
from ...fitting.covariance import parameter_count
from ...fitting.dispatch import run_on_host
from ...fitting.engine import converge
from ...fitting.problem import FitProblem
from ...fitting.results import Estimate, FitResult
from ...fitting.robust_losses import bend
from ...fitting.starting_values import HALF_RISE_PER_LAG, outline
from ...fitting.status import Status
from ...noise.estimation import estimate_noise
from ...noise.model import Noise
from ...physics.geometry import AbstractGeometry, Slab
from ...physics.pulse import AbstractPulse
from ...physics.thermogram import Thermogram
from ...runtime.arrays import altered, is_transformed, on_device, on_host, unchecked
from ...solvers.modal import Modal
from ...text import with_unit
from .bins import Bins
from .candidates import CANDIDATES, Choice, chosen_widths, hypotheses
from .evidence import Contest, Posterior, Whitening
from .family import Family
from .mixture import Mixture

# The plain value stands while the plain model has this much of the weight.
_PLAIN_STANDS = 0.07
_MOST_ROUNDS = 5
# A real effect has its candidate's form only roughly, so this share of a correction, beyond a small one,
# stays uncertain.
_FORM_DOUBT, _SMALL_CORRECTION = 0.13, 0.04
# A disturbance that neither the noise nor a candidate describes: its prior probability, its correlation times
# in half-rise times, and its sizes in units of the noise of a mean over one half-rise time.
_UNKNOWN, _UNKNOWN_TIMES, _UNKNOWN_SIZES = 0.05, (0.5, 3.0), (1.5, 5.0)


class Effect(NamedTuple):
    """The probability that an effect is there, and its `size` in SI if it is."""

    weight: float
    size: float


class Weighing(Estimate):
    """An estimate whose `uncertainty` includes the `model_uncertainty`, beside the plain `fit`.

    `plain_weight` is the probability of no effect at all. The value is the fit's, unless it is `corrected`.
    `residuals` are those of the best model, and `slow_time` (s) goes with the effect "slow_share".
    `combinations` has the weight of each set of effects.
    """

    fit: FitResult
    effects: dict[str, Effect]
    plain_weight: float
    corrected: bool = eqx.field(static=True)
    model_uncertainty: Float[Array, ""]
    slow_time: float | None
    residuals: Float[Array, " samples"]
    combinations: dict[tuple[str, ...], float]

    def chance_without(self, names: Iterable[str]) -> float:
        """The probability that none of these effects is there."""
        return sum(weight for present, weight in self.combinations.items() if set(names).isdisjoint(present))

    @property
    def supported(self) -> list[str]:
        """The effects behind a correction, the likeliest first."""
        ranked = sorted(self.effects, key=lambda name: -self.effects[name].weight)
        return [
            name for name in ranked[:3] if name == ranked[0] or self.effects[name].weight > 0.3
        ] * self.corrected

    def _rows(self) -> list[list[str]]:
        value = with_unit(float(self.value), float(self.uncertainty), self.quantity)
        ranked = sorted(self.effects.items(), key=lambda item: -item[1].weight)
        return [
            [self.quantity, value, "corrected" if self.corrected else "the plain fit's value"],
            *([name, f"{size:.3g}", f"weight {weight:.0%}"] for name, (weight, size) in ranked),
        ]


def possible_effects(problem: FitProblem, diameter: float | None) -> list[str]:
    """What is neither known nor free already."""
    has_rim = diameter is not None and type(problem.model.geometry) is Slab and type(problem.solver) is Modal
    # Light that crosses a foil does not travel along it.
    is_foil = getattr(problem.model.geometry, "radial_modes", 0) > 48
    taken = {*problem.given, *problem.free, *["coupling"] * is_foil, *["rim"] * (not has_rim)}
    return [name for name in CANDIDATES if name not in taken]


def _whitening(bins: Bins, noise: Noise, steady: np.ndarray, height: float, half_rise: float) -> Whitening:
    covariance = bins.covariance(noise) / height**2
    rising = bins.counts * np.exp(
        -(((bins.times - bins.times[bins.times > 0][0]) / half_rise - 0.5) ** 2) * 3
    )
    of_mean = rising @ covariance @ rising / rising.sum() ** 2
    apart = abs(bins.times[:, None] - bins.times) / half_rise
    unknown = [
        size**2 * of_mean * np.exp(-apart / time) for time in _UNKNOWN_TIMES for size in _UNKNOWN_SIZES
    ]
    priors = np.array([1 - _UNKNOWN, *[_UNKNOWN / len(unknown)] * len(unknown)])
    return Whitening.of(covariance + steady + np.array([0 * apart, *unknown]), priors)


def _tamed(problem: FitProblem, fit: FitResult, used: np.ndarray) -> np.ndarray:
    """The residuals, with outliers drawn in as far as a robust loss has them."""
    residuals = np.where(used, fit.residuals, 0)
    if problem.loss is None:
        return residuals
    spread = 1.4826 * np.median(abs(residuals[used])) + 1e-300
    _, weight, stiffness = bend(residuals, problem.loss, spread)  # type: ignore[arg-type]
    return residuals * weight / stiffness[used].mean()


def _beliefs(problem: FitProblem, family: Family) -> Any:
    """The fit's priors, in its coordinates about its optimum."""
    start = family.origin(1.0)[: len(problem.free)]
    if problem.priors is None:
        return start, np.zeros_like(start)
    slopes = family.coordinates.slopes(start)
    centres = start + (problem.priors.means - family.coordinates.values(start)) / slopes
    return centres, problem.priors.precisions * abs(slopes)


def _settle(problem: FitProblem, fit: FitResult, widths: Mapping[str, float], diameter: float | None) -> Any:
    """Fits and weighs in turn. A misfit passes for slow noise, so the noise is taken anew from the best
    model.
    """
    curve = problem.restricted
    rough, times, used = outline(curve, altered(fit.model, drift=0.0)), curve.times, np.asarray(curve.used)
    height, half_rise = abs(float(rough.height)), float(rough.crossings[1])
    if front := fit.model.geometry.face == "front":
        height = abs(float(fit.model.amplitude))
        half_rise = float(fit.model.delay + HALF_RISE_PER_LAG * fit.model.wall.lag)
    # The front face's curve changes fastest at the start.
    bins, residuals = Bins.of(times, used, half_rise / 30 if front else half_rise), _tamed(problem, fit, used)  # type: ignore[arg-type]
    sizes = {"height": height, "half_rise": half_rise, "diameter": diameter}
    family = Family(fit.model, problem.free, list(widths), problem.solver, bins.times, **sizes)  # type: ignore[arg-type]
    binned = bins.means(residuals) / height
    contest = Contest(
        family, hypotheses(widths, shell=fit.model.wall.dimension > 1), binned, _beliefs(problem, family)
    )

    # What binning itself gets wrong, and the regressors, whose sizes are open.
    steady = np.eye(len(binned)) * (1e-6 * np.mean(binned**2) + 1e-15)
    if problem.regressors is not None:
        shapes = bins.means(np.asarray(problem.regressors)) / (abs(problem.regressors).max(axis=0) + 1e-300)
        steady += 1e6 * np.mean(binned**2) * shapes @ shapes.T

    def left_by(row: int, point: np.ndarray) -> np.ndarray:
        return np.interp(times, bins.times, contest.plain - contest.curve(row, point)) * height

    noise, count = fit.noise, parameter_count(problem)
    assert noise is not None
    whitening = _whitening(bins, noise, steady, height, half_rise)
    contest.search_apart(whitening)
    found = contest.posterior(whitening)
    for _ in range(_MOST_ROUNDS):
        if moved := contest.refine(whitening, found):
            found = contest.posterior(whitening)
        weights, before = found.weights.sum(axis=0), noise
        if problem.noise is None and problem.weights is None and _inflation(noise) > 1.2:
            rivals = np.flatnonzero(weights > 0.05 * weights.max()).tolist()
            misses = [
                bins.counts @ (contest.curve(row, found.means[0, row]) - contest.data) ** 2 for row in rivals
            ]
            row = rivals[np.argmin(misses)]
            left = residuals + left_by(row, found.means[0, row])
            noise = estimate_noise(left, used, count + len(contest.hypotheses[row].widths))  # type: ignore[arg-type]
            whitening = _whitening(bins, noise, steady, height, half_rise)
            found = contest.posterior(whitening)
        calmer = noise.sigma**2 * _inflation(noise) < 0.8 * before.sigma**2 * _inflation(before)
        if not moved and not np.any(calmer):
            break
    best = int(np.argmax(found.weights.sum(axis=0)))
    return contest, found, noise, fit.residuals + left_by(best, found.means[0, best])


def _inflation(noise: Noise) -> float:
    """How far correlation raises the variance of a long mean."""
    return float(noise.shares @ ((1 + noise.correlations) / (1 - noise.correlations)))


def _effects(contest: Contest, found: Posterior) -> tuple[dict[str, Effect], float | None]:
    family, effects, slow_time = contest.family, {}, None
    for name in family.effects:
        weights = (found.weights + 1e-300) * [name in one.widths for one in contest.hypotheses]
        values = family.values(np.tensordot(weights, found.means, 2) / weights.sum())[0]
        effects[name] = Effect(min(float(weights.sum()), 1.0), float(values[family.place(name)]))
        slow_time = float(values[-1]) if name == "slow_share" else slow_time
    return effects, slow_time


@np.errstate(all="ignore")
def weigh(
    problem: FitProblem, fit: FitResult, widths: Mapping[str, float], diameter: float | None
) -> Weighing:
    """For a problem on the host, and its plain fit."""
    fields = {
        field: getattr(fit, field)
        for field in ("quantity", "value", "uncertainty", "status", "noise", "residuals")
    }
    fields |= {
        "fit": fit,
        "effects": {},
        "plain_weight": 1.0,
        "corrected": False,
        "slow_time": None,
        "combinations": {(): 1.0},
    }
    if not widths or not np.isfinite(fit.value * fit.uncertainty):
        return unchecked(Weighing, **fields, model_uncertainty=np.zeros(()))
    first = problem.free.index(problem.unknown)
    order = np.array([first, *(place for place in range(len(problem.free)) if place != first)])
    priors = jax.tree.map(lambda array: array[order], problem.priors)
    problem = altered(problem, free=tuple(problem.free[place] for place in order), priors=priors)
    # Evidence is a small difference of large sums.
    with jax.enable_x64(True):
        try:
            contest, found, noise, residuals = _settle(problem, fit, widths, diameter)
        except np.linalg.LinAlgError:
            return unchecked(
                Weighing,
                **fields | {"status": np.int32(fit.status or Status.UNDETERMINED)},
                model_uncertainty=np.zeros(()),
            )
        unknown, firsts = (
            Coordinates(problem.free[:1], contest.family.coordinates.scales[0]),
            found.means[None, ..., 0],
        )
        values, variances = unknown.values(firsts)[0], unknown.slopes(firsts)[0] ** 2 * found.variances

    weights, plain_weight = found.weights, float(found.weights[:, 0].sum())
    corrected = plain_weight < _PLAIN_STANDS
    kept = weights > 1e-6
    mixture = Mixture(weights[kept], np.asarray(values[kept]), np.sqrt(variances[kept]))
    value = mixture.median() if corrected else float(fit.value)
    # A kept value is as far from the plain model's as the noise has it, which its own term covers already.
    centre = value if corrected else float(values[0, 0])
    total = mixture.spread(centre) ** 2
    of_noise = np.sqrt(variances[0, 0]) if corrected else fit.uncertainty
    of_model = np.sqrt(max(total - variances[0, 0], 0.01 * variances[0, 0]))
    of_model = np.hypot(
        of_model, _FORM_DOUBT * max(abs(value - float(fit.value)) - _SMALL_CORRECTION * value, 0)
    )
    fields["combinations"] = defaultdict(float)
    for one, weight in zip(contest.hypotheses, weights.sum(axis=0).tolist(), strict=True):
        fields["combinations"][tuple(one.widths)] += weight
    fields["effects"], fields["slow_time"] = _effects(contest, found)
    fields |= {
        "value": np.asarray(value),
        "uncertainty": np.hypot(of_noise, of_model),
        "plain_weight": plain_weight,
    }
    if corrected:
        fields |= {"corrected": True, "noise": noise, "residuals": residuals}
    return unchecked(Weighing, **fields, model_uncertainty=of_model)


def checked_widths(
    problem: FitProblem, effects: Choice, diameter: float | None, known: Iterable[str] = ()
) -> dict[str, float]:
    """The priors' widths. Effects that are `known` are no candidates unless they are named."""
    if diameter is not None and not 0 < diameter < np.inf:
        raise FlashError("diameter must be a finite number above zero; check its value.")
    widths = chosen_widths(
        effects, [name for name in possible_effects(problem, diameter) if name not in known]
    )
    if "rim" in widths and "rim" not in possible_effects(problem, diameter):
        raise FlashError("The effect 'rim' needs a plain slab and its diameter; give that, or drop it.")
    if widths and problem.unknown not in problem.free:
        raise FlashError(f"Effects are weighed for a free {problem.unknown}; free it, or give no effects.")
    return {name: width for name, width in widths.items() if name not in problem.free}


def weigh_effects(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    effects: Choice = None,
    diameter: float | None = None,
    **options: Any,
) -> Weighing:
    """Fits the plain model and the instrument's possible effects, alone and in pairs, and weighs them by
    evidence.

    - `effects`: the candidates, by default all that are neither given nor free. A mapping also sets the width
      of each one's prior, in the units of docs/instrument.md.
    - `diameter` (m): a slab's, which makes its rim a candidate.
    - `options`: those of `fit`, for the plain model.

    It takes one concrete curve, and cannot be traced.
    """
    problem = FitProblem.of(curve, geometry, pulse, **options)
    if curve.signal.ndim != 1 or is_transformed(problem) or problem.optimizer is not None:
        raise FlashError(
            "weigh_effects takes one curve, outside jit, vmap and grad, and no optimizer; use fit there."
        )
    problem = on_host(problem)
    problem = altered(problem, curve=altered(problem.curve, times=problem.curve.times.astype(float)))
    widths = checked_widths(problem, effects, diameter)
    return on_device(weigh(problem, run_on_host(converge, problem), widths, diameter))
