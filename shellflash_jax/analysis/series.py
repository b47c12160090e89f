"""Repeat shots, averaged by temperature."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ..errors import FlashError
from ..readers.channels import SAME_SIGNAL
from ..readers.shot import Notice
from ..runtime.arrays import altered
from ..uncertainty.budget import SIGNAL_NOISE, Budget, student_factor
from . import verdicts
from .corrections import Finding
from .effects.weighing import Effect
from .repeats import pooled_trial, separate_groups
from .screening import weigh_trial
from .settings import Settings
from .shot_budget import MODEL
from .shot_result import ShotResult

REPEATABILITY = "repeatability"


@dataclass(frozen=True, kw_only=True)
class SeriesPoint:
    """The mean of the ok shots of one `sample` at one `temperature` (K). Without one, `budget` is None.

    `effects` and `warnings` come from the shots together, and can make the mean "suspect" where no shot is.
    """

    sample: str
    temperature: float
    shots: tuple[str, ...]
    left_out: tuple[str, ...]
    budget: Budget | None
    conductivity: Budget | None = None
    specific_heat: Budget | None = None
    status: str = "ok"
    warnings: tuple[Notice, ...] = ()
    effects: dict[str, Effect] = field(default_factory=dict)
    _members: tuple[ShotResult, ...] = field(default=(), repr=False)

    @property
    def diffusivity(self) -> float | None:
        return float(self.budget.value) if self.budget and self.budget.quantity == "diffusivity" else None


def mean_budget(budgets: list[Budget]) -> Budget:
    """Noise averages down, but never below what the shots' scatter shows. Shared inputs do not."""
    count, first = len(budgets), budgets[0]
    values = np.array([float(one.value) for one in budgets])
    terms = [{term.name: term for term in one.terms} for one in budgets]
    stated = np.linalg.norm([own[SIGNAL_NOISE].contribution for own in terms]) / count
    freedom = sum(float(one.noise_degrees_of_freedom) for one in budgets)
    deviation, half_width = stated, stated * student_factor(first.coverage, freedom)
    if count > 1:
        scatter = values.std(ddof=1) / np.sqrt(count)
        deviation = max(stated, scatter)
        if (from_scatter := scatter * student_factor(first.coverage, count - 1)) > half_width:
            freedom = special.stdtridf((1 + first.coverage) / 2, from_scatter / deviation)
    mean = altered(
        first,
        value=values.mean(),
        status=first.status * 0,
        names=(REPEATABILITY,),
        deviations=np.array([deviation]),
        sensitivities=np.ones(1),
        noise_degrees_of_freedom=np.array(freedom),
    )
    for name in dict.fromkeys(name for one in budgets for name in one.names[1:]):
        shared = [own[name] for own in terms if name in own]
        size = max(term.uncertainty for term in shared)
        mean = mean.extended(
            name, size, sum(term.uncertainty * term.sensitivity for term in shared) / count / (size or 1)
        )
    return mean


def _pooled(
    good: list[ShotResult], settings: Settings
) -> tuple[list[Budget], dict[str, Effect], list[Finding]]:
    """The shots' budgets with the correction and the model term that they share, and what they
    show together.
    """
    trial = pooled_trial([result._trial for result in good if result._trial])
    weighing, findings = weigh_trial(trial, settings.diameter_for(good[0].shot), settings)
    judged = trial.but(seen=np.asarray(weighing.residuals))
    findings += [*verdicts.effects(weighing), *(verdicts.misfit(judged) if settings.checks("misfit") else ())]
    budgets = [result.budget for result in good if result.budget]
    if not weighing.effects:
        return budgets, {}, findings
    shots = [result.weighing for result in good if result.weighing]
    # Pooling can rule a model out, but repeats say nothing of what no candidate describes.
    shared = max(
        weighing.model_uncertainty / weighing.value,
        np.median([one.model_uncertainty / one.value for one in shots]),
    )

    def revised(budget: Budget, plain: Any) -> Budget:
        value = plain * weighing.value / weighing.fit.value
        return altered(
            budget,
            value=value,
            deviations=np.where(np.array(budget.names) == MODEL, shared * value, budget.deviations),
        )

    return (
        [revised(budget, one.fit.value) for budget, one in zip(budgets, shots, strict=True)],
        weighing.effects,
        findings,
    )


def _mean(good: list[ShotResult], settings: Settings) -> dict[str, Any]:
    """The fields of a `SeriesPoint` that its ok shots decide."""
    budgets = [result.budget for result in good if result.budget]
    findings: list[Any] = []
    if not budgets:
        return {"budget": None, "status": "failed"}
    effects = good[0].effects
    if len(good) > 1:
        with contextlib.suppress(FlashError):  # shots that share too little of their times are only averaged
            budgets, effects, findings = _pooled(good, settings)
    values, noises = np.array([[one.value, one.deviations[0]] for one in budgets], float).T
    if (upper := separate_groups(values, noises)) is not None:
        sides = [
            ", ".join(one.name for one, high in zip(good, upper, strict=True) if high == side)
            for side in (0, 1)
        ]
        message = (
            f"The shots fall into two groups, {values[upper].mean() / values[~upper].mean() - 1:.1%} apart "
            f"({sides[0]} against {sides[1]}); find what changed, and average each on its own."
        )
        findings.append(Finding("groups", message))
    return {
        "budget": mean_budget(budgets),
        "status": "suspect" if any(finding.suspect for finding in findings) else "ok",
        "warnings": tuple(Notice(finding.code, finding.message) for finding in findings),
        "effects": effects,
    }


def _groups(results: list[ShotResult], tolerance: float) -> Iterable[list[ShotResult]]:
    """A group spans no more than the tolerance, so that a slow ramp does not chain into one."""
    group: list[ShotResult] = []
    for result in sorted(results, key=lambda result: result.temperature or 0):
        if group and (result.temperature or 0) - (group[0].temperature or 0) > tolerance + 1e-9:
            yield group
            group = []
        group.append(result)
    yield group


def _point(settings: Settings, repeats: tuple[str, list[ShotResult]]) -> SeriesPoint:
    sample, group = repeats
    good = [one for one in group if one.status == "ok" and SAME_SIGNAL not in dict(one.warnings)]
    return SeriesPoint(
        sample=sample,
        temperature=float(np.mean(np.array([one.temperature for one in good or group], float))),
        shots=tuple(result.name for result in good),
        left_out=tuple(result.name for result in group if not any(result is one for one in good)),
        **_mean(good, settings),
        _members=tuple(good),
    )


def summarise(results: Iterable[ShotResult], settings: Settings, each: Callable = map) -> list[SeriesPoint]:
    """Shots of one folder, material and thickness are of one sample. Those with no temperature drop out."""
    samples = defaultdict(list)
    for result in results:
        if (shot := result.shot) is not None and shot.temperature is not None:
            folder = shot.sources[0].resolve().parent if shot.sources else None
            thickness = shot.thickness if shot.cold_thickness is None else shot.cold_thickness
            samples[folder, shot.material, thickness].append(result)
    repeats = []
    for (folder, material, thickness), members in samples.items():
        label = [folder and folder.name, material, thickness and f"{1e3 * thickness:g} mm"]
        sample = ", ".join(str(part) for part in label if part)
        repeats += [(sample, group) for group in _groups(members, settings.temperature_tolerance)]
    return list(each(partial(_point, settings), repeats))
