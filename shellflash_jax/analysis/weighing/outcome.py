"""What the weighed hypotheses say together: a correction, its doubt, and the likely cause."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ...fitting.judging.agreement import agreement_of
from ...fitting.judging.statements import is_against_prior
from ...fitting.results import Estimate, FitResult
from ...fitting.status import CONTRADICTED, Status, first_of
from ...noise.model import Noise
from ...physics.model import ARGUMENTS
from ...runtime.arrays import Array
from ...text import duration, unit_of, with_unit
from .candidates import Candidate
from .doubts import Covariance, by_cause, left_by_calibration, value_and_doubt, with_heat
from .evidence import Evidence, Hypotheses
from .record import Record

# The plain value stands while the plain model has this much of the weight.
_PLAIN_STANDS = 0.07
# Calibrated sizes have moved beyond the noise if that lowers χ² by this much: three deviations.
_MOVED_SQUARES = 9.0
# An effect beside the likeliest counts as part of the cause from this weight on.
_SUPPORTED = 0.3
# A rival explains the curve as well if, prior odds aside, it has this share of the best explanation's
# evidence.
_AS_WELL = 1 / 3
_NEARLY_AS_WELL = 1 / 10
# A posterior that presses against a bound has its mean within one standard deviation of it.
_CLEAR_OF_BOUND = 1.5


def _shown(name: str, size: float) -> str:
    """A high pass may take seconds, and a trigger microseconds."""
    return duration(size) if unit_of(name)[0] == "ms" else with_unit(size, None, name)


class Effect(NamedTuple):
    """The probability that an effect is there, and its `size` in SI if it is."""

    weight: float
    size: float


class Weighing(Estimate):
    """An estimate whose `uncertainty` includes the `model_uncertainty`, beside the plain `fit`.

    `plain_weight` is the probability of no effect at all. The value is the fit's, unless it is `corrected`.
    `residuals` are those of the best model. `combinations` has the weight of each set of effects, and
    `shapes` the values (SI) of the parameters that shape them, which can also be read as attributes.
    `model_terms` splits `model_uncertainty` by cause: their squares add up to its square.
    """

    fit: FitResult
    effects: dict[str, Effect]
    plain_weight: float
    corrected: bool = eqx.field(static=True)
    model_uncertainty: Float[Array, ""]
    shapes: dict[str, float]
    residuals: Float[Array, " samples"]
    combinations: dict[tuple[str, ...], float]
    model_terms: dict[str, float] = eqx.field(default_factory=dict)
    _follows_noise: ClassVar[bool] = True

    def __getattr__(self, name: str) -> float | None:
        if name not in ARGUMENTS or not ARGUMENTS[name].typical:
            return object.__getattribute__(self, name)
        return self.shapes.get(name)

    @property
    def reason(self) -> Any:
        """The status in words."""
        return self.fit.reason if self.status == self.fit.status else Status(int(self.status)).reason

    @property
    def noise_uncertainty(self) -> Float[Array, ""]:
        return (self.uncertainty**2 - self.model_uncertainty**2) ** 0.5

    def chance_without(self, names: Collection[str]) -> float:
        """The probability that none of these effects is there."""
        return sum(weight for present, weight in self.combinations.items() if set(names).isdisjoint(present))

    @property
    def supported(self) -> list[str]:
        """The effects behind a correction, the likeliest first."""
        if not self.corrected:
            return []
        weighed = [name for name in self.effects if any(name in present for present in self.combinations)]
        first, *others = sorted(weighed, key=lambda name: -self.effects[name].weight)
        return [first, *(name for name in others[:2] if self.effects[name].weight > _SUPPORTED)]

    def _further_columns(self) -> dict[str, Any]:
        columns = {
            "plain_value": self.fit.value,
            "corrected": self.corrected,
            "model_uncertainty": self.model_uncertainty,
        }
        for name, (weight, size) in self.effects.items():
            columns |= {name: size, f"{name}_weight": weight}
        return columns

    def _rows(self) -> list[list[str]]:
        value = with_unit(float(self.value), float(self.uncertainty), self.quantity)
        plain = with_unit(float(self.fit.value), None, self.quantity)
        ranked = sorted(self.effects.items(), key=lambda item: -item[1].weight)
        return [
            [self.quantity, value, f"corrected from {plain}" if self.corrected else "the plain fit's value"],
            *([name, _shown(name, size), f"weight {weight:.0%}"] for name, (weight, size) in ranked),
        ]


class Cause(NamedTuple):
    """A candidate as it would be if it is there.

    Attributes:
        candidate: Which.
        weight: The probability that it is there.
        values: Its parameters, in SI.
        in_widths: Its size over the width of its usual prior.
    """

    candidate: Candidate
    weight: float
    values: dict[str, float]
    in_widths: float


class Explanation(NamedTuple):
    """Why the plain model fails.

    Attributes:
        causes: The effects of the likeliest set.
        rivals: Other effects that explain the curve as well.
        alternatives: Each effect that explains it nearly as well on its own, with the value that it would
            give.
    """

    causes: list[Cause]
    rivals: list[Cause]
    alternatives: list[tuple[Cause, float]]


_UNEXPLAINED = Explanation([], [], [])


class Outcome(NamedTuple):
    """The weighing of the sample's unknown, and with a reference, that of the two amplitudes' ratio.

    Attributes:
        weighing: Its uncertainty leaves out the calibration's.
        explanation: Why the plain model fails, if it does.
        heat_factor: It corrects the reference's amplitude over the sample's.
        covariance: What the choice of model leaves uncertain of the unknown, in SI, and of the logarithm of
            that ratio.
        of_instrument: The same for the effects that a calibration found.
        prior_odds: Those of each set of effects.
        replaces_fit: Whether the noise and the residuals are the best model's, and not the plain fit's.
        limited: The effects that were weighed within a calibration's limits.
    """

    weighing: Weighing
    explanation: Explanation
    heat_factor: float
    covariance: Covariance
    of_instrument: Covariance
    prior_odds: Mapping[tuple[str, ...], float]
    replaces_fit: bool
    limited: Collection[str] = ()

    @property
    def uncertainty(self) -> float:
        return float(np.sqrt(self.weighing.uncertainty**2 + self.of_instrument[0, 0]))

    @property
    def relative_uncertainty(self) -> float:
        return float(self.uncertainty / (abs(self.weighing.value) or np.nan))

    def evidence_for(self, names: Collection[str]) -> float:
        """The factor by which the curve raises the odds that one of these effects is there."""
        without = sum(odds for present, odds in self.prior_odds.items() if set(names).isdisjoint(present))
        with_one = sum(
            odds for present, odds in self.prior_odds.items() if not set(names).isdisjoint(present)
        )
        if not with_one:
            return 1.0
        chance = max(self.weighing.chance_without(names), np.finfo(float).eps)
        return (1 - chance) / chance * without / with_one


def unweighed(fit: FitResult, status: Any) -> Outcome:
    weighing = Weighing(
        fit.quantity,
        fit.value,
        fit.uncertainty,
        status,
        fit.noise,
        fit=fit,
        effects={},
        plain_weight=1.0,
        corrected=False,
        model_uncertainty=np.zeros(()),
        shapes={},
        residuals=fit.residuals,
        combinations={(): 1.0},
    )
    exact = np.zeros((2, 2))
    return Outcome(weighing, _UNEXPLAINED, 1.0, exact, exact, {(): 1.0}, False)


def _cause(weighed: Hypotheses, found: Evidence, name: str) -> Cause:
    space = weighed.space
    is_present = np.array([name in one.widths for one in weighed.all])
    weights = np.where(is_present, found.weights + np.finfo(float).tiny, 0)
    point = np.tensordot(weights / weights.sum(), found.means, 2)
    candidate = space.candidates[name]
    in_widths = abs(point[space.place(name)]) / candidate.width
    return Cause(candidate, min(float(weights.sum()), 1.0), space.values(name, point), float(in_widths))


def _explanation(
    weighed: Hypotheses, found: Evidence, values: np.ndarray, causes: dict[str, Cause]
) -> Explanation:
    """`values` are those of the unknown under each account of the noise and each hypothesis."""
    rows_by_set: dict[frozenset[str], list[int]] = defaultdict(list)
    for row, one in enumerate(weighed.all[1:], 1):
        rows_by_set[frozenset(one.widths)].append(row)
    chances = {present: found.chances[rows].sum() for present, rows in rows_by_set.items()}
    evidence = {
        present: chances[present] / sum(weighed.all[row].odds for row in rows)
        for present, rows in rows_by_set.items()
    }
    best = max(chances, key=chances.__getitem__)

    rivals: dict[str, Cause] = {}
    alternatives = []
    for present in sorted(evidence, key=lambda present: -evidence[present]):
        # A set with more effects than the best explains as well only by having more to vary.
        if len(present) <= len(best) and evidence[present] > _AS_WELL * evidence[best]:
            rivals |= {name: causes[name] for name in sorted(present - best)}
        if len(present) == 1 and evidence[present] > _NEARLY_AS_WELL * evidence[best]:
            rows = rows_by_set[present]
            value = np.nansum(found.weights[:, rows] * values[:, rows]) / chances[present]
            alternatives.append((causes[next(iter(present))], float(value)))
    likeliest_first = sorted((causes[name] for name in sorted(best)), key=lambda cause: -cause.weight)
    return Explanation(likeliest_first, list(rivals.values()), alternatives)


def _status(record: Record, found: Evidence, residuals: Any) -> Any:
    """That of the plain fit, except that what its curve contradicts is judged under the best model."""
    fit = record.fit
    if fit.status not in (Status.OK, *CONTRADICTED):
        return fit.status
    if fit.status in (Status.WRONG_PRIOR, Status.WRONG_BOUNDS) and record.fits_unconstrained:
        # Some effect can make up for nearly any false statement, so the curve itself must ask for one.
        return fit.status
    best = np.argmax(found.chances)
    own = len(record.point)
    point = found.means[0, best, :own]
    deviations = abs(found.covariances[0, best].diagonal()[:own]) ** 0.5
    centres, precisions = record.priors()
    in_widths = deviations * precisions
    lower, upper = record.coordinates.stated_ends
    is_near_bound = np.minimum(point - lower, upper - point) < _CLEAR_OF_BOUND * deviations
    of_curve = Status(int(agreement_of(record.problem, fit.model, residuals).status))
    return first_of(
        (is_against_prior((point - centres) * precisions, in_widths, in_widths**2).any(), Status.WRONG_PRIOR),
        (fit.status == Status.WRONG_BOUNDS and is_near_bound.any(), Status.WRONG_BOUNDS),
        (of_curve != Status.OK, of_curve),
        (fit.is_undetermined.any(), Status.UNDETERMINED),
    )


def summed_up(weighed: Hypotheses, found: Evidence, held: Evidence, noise: Noise, residuals: Any) -> Outcome:
    """`noise` and `residuals` are the sample's under the best model. For `held`, see `doubts.py`."""
    space = weighed.space
    record = space.records[0]
    fit = record.fit
    plain_weight = float(found.chances[0])
    corrected = plain_weight < _PLAIN_STANDS
    replaces_fit = corrected or bool(held.squares[0, 0] - found.squares[0, 0] > _MOVED_SQUARES)

    axis: Any = record.coordinates.axes[0]
    scale = record.coordinates.scales[0]
    values = np.asarray(scale * axis.value(np, found.means[..., 0]))
    slopes = np.broadcast_to(scale * axis.slope(np, found.means[..., 0]), values.shape)
    variances = slopes**2 * abs(found.covariances[..., 0, 0])
    by_calibration = values[0, 0] - scale * axis.value(np, held.means[0, 0, 0])
    plain = float(fit.value + by_calibration)
    value, doubt = value_and_doubt(found.weights, values, variances, plain, None, corrected)
    of_noise = fit.uncertainty
    if replaces_fit:
        of_noise = abs(slopes[0, 0]) * np.sqrt(abs(held.covariances[0, 0, 0, 0]))

    causes = {name: _cause(weighed, found, name) for name in space.candidates}
    effects = {
        name: Effect(one.weight, one.values[one.candidate.effect.name]) for name, one in causes.items()
    }
    mean = np.tensordot(found.weights, np.nan_to_num(found.means), 2)
    effects |= {name: Effect(1.0, space.values(name, mean)[name]) for name in space.assumed}
    combinations: dict[tuple[str, ...], float] = defaultdict(float)
    prior_odds: dict[tuple[str, ...], float] = defaultdict(float)
    for one, chance in zip(weighed.all, found.chances.tolist(), strict=True):
        prior_odds[tuple(one.widths)] += one.odds
        combinations[tuple(one.widths)] += chance
    weighing = Weighing(
        fit.quantity,
        np.asarray(value),
        np.hypot(of_noise, doubt),
        _status(record, found, residuals) if replaces_fit else fit.status,
        noise if replaces_fit else fit.noise,
        fit=fit,
        effects=effects,
        plain_weight=plain_weight,
        corrected=corrected,
        model_uncertainty=np.asarray(doubt),
        shapes={
            name: size
            for one in causes.values()
            for name, size in one.values.items()
            if name != one.candidate.effect.name
        },
        residuals=residuals if replaces_fit else fit.residuals,
        combinations=dict(combinations),
        model_terms=by_cause(weighed, found, values - value, variances, doubt),
    )
    return Outcome(
        weighing,
        _explanation(weighed, found, values, causes) if causes else _UNEXPLAINED,
        *with_heat(space, found, held, value, doubt, corrected),
        left_by_calibration(space, found, held, slopes[0, 0]),
        dict(prior_odds),
        replaces_fit,
        space.limited,
    )
