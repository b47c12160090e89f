"""A value and an uncertainty that cover the choice of model."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ...errors import FlashError, NotTraceable
from ...fitting.dispatch import run_on_host
from ...fitting.engine import converge
from ...fitting.judging.covariance import parameter_count
from ...fitting.problem import FitProblem
from ...fitting.status import Status
from ...noise.estimation import estimate_noise
from ...noise.model import Noise
from ...physics.geometry import AbstractGeometry
from ...physics.pulse import AbstractPulse
from ...physics.thermogram import Thermogram
from ...runtime.arrays import is_transformed, on_device, on_host
from .calibrated import UNCALIBRATED, Calibrated
from .candidates import Candidate, Choice, choose, hypotheses, own_effects
from .evidence import Evidence, Hypotheses, Whitening
from .model_space import ModelSpace
from .outcome import Outcome, Weighing, summed_up, unweighed
from .record import NOISE_PRIORS, Record

_MOST_ROUNDS = 5
# Noise that raises the variance of a long mean by this factor may be a misfit in disguise.
_SUSPICIOUS_INFLATION = 1.2
# The noise is taken from the closest of the hypotheses that have this share of the best one's weight.
_RIVAL = 0.05
# Another round follows while the variance of a long mean falls below this share of what it was.
_CALMER = 0.8


def _with_unknown_first(record: Record) -> Record:
    problem = record.problem
    first = problem.free.index(problem.unknown)
    if first == 0:
        return record
    order = np.array([first, *(place for place in range(len(problem.free)) if place != first)])
    priors = jax.tree.map(lambda array: array[order], problem.priors)
    free = tuple(problem.free[place] for place in order)
    bounds = problem.bounds and tuple(problem.bounds[place] for place in order)
    return Record(problem.replace(free=free, priors=priors, bounds=bounds), record.fit, record.diameter)


def _whitening(records: Sequence[Record], noises: Sequence[Noise]) -> Whitening:
    return Whitening.of(
        [record.covariances(noise) for record, noise in zip(records, noises, strict=True)], NOISE_PRIORS
    )


def _changes(weighed: Hypotheses, found: Evidence, row: int) -> list[np.ndarray]:
    """What a hypothesis adds to each record's plain residuals."""
    binned = weighed.space.by_record(weighed.plain - weighed.curve(row, found.means[0, row]))
    return [record.on_samples(part) for record, part in zip(weighed.space.records, binned, strict=True)]


def _may_hide_misfit(record: Record, noise: Noise) -> bool:
    is_estimated = record.problem.noise is None and record.problem.weights is None
    return is_estimated and noise.inflation > _SUSPICIOUS_INFLATION  # type: ignore[return-value]


def _noises_left(weighed: Hypotheses, found: Evidence, noises: Sequence[Noise]) -> list[Noise]:
    """Each record's noise, estimated anew from what the closest of the likely hypotheses leaves."""
    records = weighed.space.records
    counts = np.concatenate([record.bins.counts for record in records])
    rivals = np.flatnonzero(found.chances > _RIVAL * found.chances.max()).tolist()
    closest = min(
        rivals, key=lambda row: counts @ (weighed.curve(row, found.means[0, row]) - weighed.data) ** 2
    )
    left = list(noises)
    for index, (record, change) in enumerate(zip(records, _changes(weighed, found, closest), strict=True)):
        if _may_hide_misfit(record, noises[index]):
            fitted = parameter_count(record.problem) + len(weighed.all[closest].widths)
            left[index] = estimate_noise(record.residuals + change, record.used, fitted)
    return left


def _long_variance(noise: Noise) -> float:
    return float(np.mean(noise.sigma**2) * noise.inflation)


def _settle(weighed: Hypotheses) -> tuple[Evidence, list[Noise], Whitening]:
    """Fits and weighs in turn. A misfit passes for slow noise, so the noise is taken anew in each round."""
    records = weighed.space.records
    noises: list[Any] = [record.fit.noise for record in records]
    whitening = _whitening(records, noises)
    weighed.search_afar(whitening)
    found = weighed.posterior(whitening)
    for _ in range(_MOST_ROUNDS):
        has_moved = weighed.refine(whitening, found)
        if has_moved:
            found = weighed.posterior(whitening)
        before = noises
        if any(map(_may_hide_misfit, records, noises)):
            noises = _noises_left(weighed, found, noises)
            whitening = _whitening(records, noises)
            found = weighed.posterior(whitening)
        is_calmer = any(
            _long_variance(new) < _CALMER * _long_variance(old)
            for new, old in zip(noises, before, strict=True)
        )
        if not has_moved and not is_calmer:
            break
    return found, noises, whitening


@np.errstate(all="ignore")
def weigh(
    records: Sequence[Record], candidates: Sequence[Candidate], calibrated: Calibrated = UNCALIBRATED
) -> Outcome:
    """Weighs the candidates on a sample's record, and on a reference's too if there is one."""
    fit = records[0].fit
    is_finite = all(np.isfinite(record.fit.value * record.fit.uncertainty) for record in records)
    if not (candidates or calibrated.found) or not is_finite:
        return unweighed(fit, fit.status)
    records = [_with_unknown_first(record) for record in records]
    # Evidence is a small difference of large sums.
    with jax.enable_x64(True):
        try:
            space = ModelSpace(records, candidates, calibrated)
            weighed = Hypotheses(space, hypotheses(candidates, fit.model.geometry), space.found_places)
            found, noises, whitening = _settle(weighed)
            held = found
            if calibrated.found:
                held = Hypotheses(space, weighed.all[:1], []).posterior(whitening.undisturbed)
        except np.linalg.LinAlgError:
            return unweighed(fit, np.int32(fit.status or Status.UNDETERMINED))
        residuals = fit.residuals + _changes(weighed, found, int(np.argmax(found.chances)))[0]
        return summed_up(weighed, found, held, noises[0], residuals)


def weigh_effects(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    effects: Choice = None,
    diameter: float | None = None,
    **options: Any,
) -> Weighing:
    """Fits the plain model and each effect that may be there, and weighs them by how well they explain the
    curve.

    What the curve cannot rule out goes into the uncertainty. If it rules out the plain model, the value is
    corrected. It takes one concrete curve, and cannot be traced.

    Args:
        curve: One recorded signal.
        geometry: The sample.
        pulse: The flux on the heated face.
        effects: The candidates: names, "all", "none", and effects of your own. By default all that are
            neither given nor free. A mapping from names also sets the width of each one's prior, in natural
            units.
        diameter: A slab's (m), which makes its rim and an uneven beam candidates.
        **options: Those of `fit`, for the plain model.

    Returns:
        An estimate that also has `effects`, `corrected`, `model_uncertainty` and the plain `fit`.

    Raises:
        FlashError: If an effect is not known or does not apply, or `fit` refuses the curve.

    Examples:
        >>> weighed = sf.weigh_effects(curve, slab, pulse)
        >>> weighed.corrected, bool(weighed.uncertainty > weighed.fit.uncertainty)
        (False, True)
    """
    problem = FitProblem.of(curve, geometry, pulse, effects=own_effects(effects), **options)
    if is_transformed(problem):
        raise NotTraceable("weigh_effects works outside jit, vmap and grad; use fit there.")
    if curve.signal.ndim != 1 or problem.optimizer is not None:
        raise FlashError("weigh_effects takes one curve and no optimizer; use fit for those.")
    problem = on_host(problem)
    problem = problem.replace(curve=problem.curve.replace(times=problem.curve.times.astype(float)))
    candidates = choose(problem, effects, diameter)
    return on_device(weigh([Record(problem, run_on_host(converge, problem), diameter)], candidates).weighing)
