"""Repeat shots, averaged by temperature."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from scipy import special

from ..uncertainty.budget import SIGNAL_NOISE, Budget, student_factor
from .shot_result import ShotResult

REPEATABILITY = "repeatability"


@dataclass(frozen=True, kw_only=True)
class SeriesPoint:
    """The mean of the ok shots of one `sample` at one `temperature` (K). Without one, `budget` is None."""

    sample: str
    temperature: float
    shots: tuple[str, ...]
    left_out: tuple[str, ...]
    budget: Budget | None
    conductivity: Budget | None = None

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
    mean = Budget(
        first.quantity,
        jnp.array(values.mean()),
        first.status * 0,
        (REPEATABILITY,),
        jnp.array([deviation]),
        jnp.ones(1),
        jnp.array(freedom),
        first.coverage,
    )
    for name in dict.fromkeys(name for one in budgets for name in one.names[1:]):
        shared = [own[name] for own in terms if name in own]
        size = max(term.uncertainty for term in shared)
        mean = mean.extended(
            name, size, sum(term.uncertainty * term.sensitivity for term in shared) / count / (size or 1)
        )
    return mean


def _groups(results: list[ShotResult], tolerance: float) -> Iterable[list[ShotResult]]:
    """A group spans no more than the tolerance, so that a slow ramp does not chain into one."""
    group: list[ShotResult] = []
    for result in sorted(results, key=lambda result: result.temperature or 0):
        if group and (result.temperature or 0) - (group[0].temperature or 0) > tolerance + 1e-9:
            yield group
            group = []
        group.append(result)
    yield group


def summarise(results: Iterable[ShotResult], tolerance: float) -> list[SeriesPoint]:
    """Shots of one folder, material and thickness are of one sample. Those with no temperature drop out."""
    samples = defaultdict(list)
    for result in results:
        if (shot := result.shot) is not None and shot.temperature is not None:
            folder = shot.sources[0].resolve().parent if shot.sources else None
            samples[folder, shot.material, shot.thickness].append(result)
    points = []
    for (folder, material, thickness), members in samples.items():
        label = [
            folder.name if folder else "",
            material or "",
            f"{1e3 * thickness:g} mm" if thickness else "",
        ]
        for group in _groups(members, tolerance):
            good = [result for result in group if result.status == "ok"]
            points.append(
                SeriesPoint(
                    sample=", ".join(filter(None, label)),
                    temperature=float(np.mean([result.temperature for result in good or group])),
                    shots=tuple(result.name for result in good),
                    left_out=tuple(result.name for result in group if result.status != "ok"),
                    budget=mean_budget([result.budget for result in good if result.budget]) if good else None,
                )
            )
    return points
