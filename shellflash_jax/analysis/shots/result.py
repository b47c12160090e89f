"""A shot's result, as users see it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ...estimators.comparison import Comparison
from ...fitting.results import FitResult
from ...readers.shots.shot import Notice, Shot
from ...uncertainty.budget import Budget
from ...uncertainty.propagation import Uncertain
from ..columns import as_columns
from ..screening.finding import Finding, any_suspect, root_cause_first
from ..screening.measures import Flags
from ..settings import Settings
from ..weighing.outcome import Effect, Weighing
from ..weighing.ranking import Ranking
from .examination import Examination
from .side_estimates import ABOUT_INTEGRAL


class Quantities(NamedTuple):
    """The unknown of a shot or a mean, and what follows from it."""

    unknown: Uncertain
    in_plane: Uncertain | None = None
    specific_heat: Uncertain | None = None
    conductivity: Uncertain | None = None

    def budgets(self, unknown: str, status: int) -> dict[str, Budget | None]:
        """By the names of the fields that hold them."""
        budgets: dict[str, Budget | None] = dict.fromkeys(["in_plane", "specific_heat", "conductivity"])
        budgets["budget"] = Budget.of(unknown, self.unknown, status)
        if self.in_plane:
            budgets["in_plane"] = Budget.of("in_plane_diffusivity", self.in_plane, status)
        if self.specific_heat:
            budgets["specific_heat"] = Budget.of("specific_heat", self.specific_heat, status)
        if self.conductivity:
            capacity = self.conductivity.value / self.unknown.value
            budgets["conductivity"] = Budget.of(
                "conductivity", self.conductivity, status, per_estimate=capacity
            )
        return budgets


@dataclass(frozen=True, kw_only=True)
class ShotResult:
    """`status` is "ok", "suspect" (a number that should not be trusted) or "failed" (no number).

    Attributes:
        fit: The plain fit to the samples that are `used`.
        weighing: The effects as this shot alone shows them.
        effects: The effects by which it was corrected. Repeats share them.
        budget: The headline: the corrected value with every uncertain input.
        estimates: All estimators on the cleaned curve.
        faults: The codes of the warnings that make it suspect.
        sample: The name of the sample, as its mean has it.
        properties: The density, specific heat and expansion that were used: a value in SI, or a table's path.
        held: The parameters that were given and not fitted.
        model_shares: Each effect's share of the variance of the budget's term `model`.
    """

    name: str
    status: str
    warnings: tuple[Notice, ...]
    shot: Shot | None = None
    fit: FitResult | None = None
    used: Flags | None = None
    estimates: Comparison | None = None
    budget: Budget | None = None
    conductivity: Budget | None = None
    ranking: Ranking | None = None
    weighing: Weighing | None = None
    in_plane: Budget | None = None
    specific_heat: Budget | None = None
    faults: tuple[str, ...] = ()
    effects: dict[str, Effect] = field(default_factory=dict)
    sample: str = ""
    routine: tuple[Notice, ...] = field(default=(), repr=False)
    origins: dict[str, str] = field(default_factory=dict, repr=False)
    properties: dict[str, float | Path] = field(default_factory=dict, repr=False)
    held: dict[str, float] = field(default_factory=dict, repr=False)
    model_shares: dict[str, float] = field(default_factory=dict, repr=False)
    # Its own, with its row in a list of shots.
    _settings: Settings = field(default_factory=Settings, repr=False, compare=False)

    @property
    def temperature(self) -> float | None:
        return None if self.shot is None else self.shot.temperature

    @property
    def diffusivity(self) -> float | None:
        """m²/s. None if the shot failed, or if its unknown is a contact resistance: see `budget.value`."""
        return float(self.budget.value) if self.budget and self.budget.quantity == "diffusivity" else None

    @property
    def uncertainty(self) -> float | None:
        """The combined standard uncertainty."""
        return float(self.budget.uncertainty) if self.budget else None

    def columns(self) -> dict[str, list]:
        """Its row of `Analysis.columns`."""
        return as_columns([self], "shots")


def own_warnings(result: ShotResult) -> list[Notice]:
    """Those about the shot and its fit, and not about the paper's estimate beside it."""
    return [notice for notice in result.warnings if not notice.code.startswith(ABOUT_INTEGRAL)]


def failed_result(shot: Shot, reason: str) -> ShotResult:
    warnings = (*shot.warnings, Notice("failed", reason))
    return ShotResult(name=shot.name, status="failed", warnings=warnings, shot=shot)


def shot_result(
    examined: Examination, quantities: Quantities, weighing: Weighing, further: Sequence[Finding]
) -> ShotResult:
    """`weighing` is the one that the shot's value follows, and `further` what came of that."""
    shot = examined.shot
    settings = examined.settings
    trial = examined.trial
    findings = root_cause_first([*examined.findings, *further])
    warnings = [*(finding.notice for finding in findings), *shot.warnings]
    status = "suspect" if examined.has_fault or any_suspect(further) else "ok"
    if shot.name in settings.reject:
        status = "suspect"
        warnings.append(Notice("rejected", "Set aside by the user."))
    elif shot.name in settings.accept and status == "suspect":
        status = "ok"
        warnings.append(Notice("accepted", "Accepted by the user despite the warnings."))
    return ShotResult(
        name=shot.name,
        status=status,
        warnings=tuple(warnings),
        shot=shot,
        fit=trial.fit.replace(residuals=trial.residuals),
        used=trial.used,
        estimates=examined.estimates,
        ranking=examined.ranking,
        weighing=examined.outcome.weighing,
        faults=tuple(finding.code for finding in findings if finding.suspect),
        effects=weighing.effects,
        routine=tuple(finding.notice for finding in findings if finding.routine),
        held={name: value for name, value in settings.values.items() if name not in trial.fit.free},
        properties={name: given.origin for name, given in settings.properties.items()},
        **quantities.budgets(trial.fit.quantity, int(examined.outcome.weighing.status)),  # type: ignore[arg-type]
    )
