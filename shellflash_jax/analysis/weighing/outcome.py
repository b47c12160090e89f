"""What the weighed hypotheses say together: a correction, its doubt, and the likely cause."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ...fitting.judging.agreement import agreement_of
from ...fitting.judging.statements import is_against_prior
from ...fitting.results import Estimate, FitResult
from ...fitting.status import CONTRADICTED, Status, first_of
from ...noise.model import Noise
from ...physics.model import ARGUMENTS
from ...text import with_unit
from .candidates import Candidate
from .evidence import Evidence, Hypotheses
from .mixture import Mixture
from .record import Record

# The plain value stands while the plain model has this much of the weight.
_PLAIN_STANDS = 0.07
# A real effect has its candidate's form only roughly, so this share of a correction, beyond a small one,
# stays uncertain.
_FORM_DOUBT, _SMALL_CORRECTION = 0.13, 0.04
# The model term is at least this share of the noise's.
_LEAST_DOUBT = 0.1
# Hypotheses with less weight are left out of the mixture.
_NEGLIGIBLE = 1e-6
# An effect beside the likeliest counts as part of the cause from this weight on.
_SUPPORTED = 0.3
# A rival explains the curve as well if, prior odds aside, it has this share of the best explanation's
# evidence.
_AS_WELL = 1 / 3
_NEARLY_AS_WELL = 1 / 10
# A posterior that presses against a bound has its mean within one standard deviation of it.
_CLEAR_OF_BOUND = 1.5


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
        first, *others = sorted(self.effects, key=lambda name: -self.effects[name].weight)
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
            *([name, with_unit(size, None, name), f"weight {weight:.0%}"] for name, (weight, size) in ranked),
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


class Outcome(NamedTuple):
    """The weighing of the sample's unknown, and with a reference, that of the two amplitudes' ratio.

    `heat_factor` corrects the reference's amplitude over the sample's. `covariance` is what the choice of
    model leaves uncertain of the unknown, in SI, and of the logarithm of that ratio. `prior_odds`
    are those of each set of effects.
    """

    weighing: Weighing
    explanation: Explanation
    heat_factor: float
    covariance: Float[np.ndarray, "2 2"]
    prior_odds: Mapping[tuple[str, ...], float]

    @property
    def relative_uncertainty(self) -> float:
        return float(self.weighing.uncertainty / (abs(self.weighing.value) or np.nan))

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
        model_uncertainty=np.zeros(()),  # type: ignore[arg-type]
        shapes={},
        residuals=fit.residuals,
        combinations={(): 1.0},
    )
    return Outcome(weighing, Explanation([], [], []), 1.0, np.zeros((2, 2)), {(): 1.0})


def _value_and_doubt(
    weights: np.ndarray,
    values: np.ndarray,
    variances: np.ndarray,
    plain: float,
    scale: float | None,
    corrected: bool,
) -> tuple[float, float]:
    """Of any number that each hypothesis gives with its variance. The first is the plain model's.

    The doubt is what the mixture's spread has beyond the noise. A correction is judged against `scale`, or
    against the value itself.
    """
    kept = weights > _NEGLIGIBLE
    mixture = Mixture(weights[kept], values[kept], np.sqrt(variances[kept]))
    value = mixture.median() if corrected else plain
    # Uncorrected, the spread is taken about the plain model's own mean. About the fit's value, which differs
    # from that by noise alone, the noise would count twice.
    centre = value if corrected else float(values[0, 0])
    of_choice = max(mixture.spread(centre) ** 2 - variances[0, 0], _LEAST_DOUBT**2 * variances[0, 0])
    of_form = _FORM_DOUBT * max(abs(value - plain) - _SMALL_CORRECTION * (scale or value), 0)
    return value, float(np.sqrt(of_choice + of_form**2))


def _by_cause(weighed: Hypotheses, squares: np.ndarray, doubt: float) -> dict[str, float]:
    """Shares out the doubt. `squares` are the hypotheses' weights times their mean square errors.

    Two effects that act together split their part evenly.
    """
    parts = dict.fromkeys(weighed.space.candidates, 0.0)
    for one, square in zip(weighed.all, squares.tolist(), strict=True):
        for name in one.widths:
            parts[name] += square / len(one.widths)
    total = sum(parts.values()) or 1.0
    return {
        name: doubt * (parts[name] / total) ** 0.5 for name in sorted(parts, key=lambda name: -parts[name])
    }


def _of_combination(
    weighed: Hypotheses, found: Evidence, powers: np.ndarray, corrected: bool
) -> tuple[float, float]:
    """The change in the logarithm of a product of plain parameters, each to its power, and that change's
    doubt.
    """
    changes = (found.means[..., : len(powers)] - weighed.space.plain_point) @ powers
    variances = abs(found.covariances @ powers @ powers)
    return _value_and_doubt(found.weights, changes, variances, 0.0, 1.0, corrected)


def _with_heat(weighed: Hypotheses, found: Evidence, weighing: Weighing) -> tuple[float, np.ndarray]:
    """The factor on c, and the covariance. The spread of k ∝ α·c gives the correlation of the two."""
    space = weighed.space
    doubt = float(weighing.model_uncertainty)
    if len(space.records) == 1:
        return 1.0, np.diag([doubt**2, 0.0])
    of_diffusivity, of_heat = np.zeros((2, space.plain_size))
    of_diffusivity[0] = 1
    of_heat[space.plain_place(1, "amplitude")] = 1
    of_heat[space.plain_place(0, "amplitude")] = -1
    change, heat_doubt = _of_combination(weighed, found, of_heat, weighing.corrected)
    conductivity_doubt = _of_combination(weighed, found, of_diffusivity + of_heat, weighing.corrected)[1]
    relative = doubt / float(weighing.value)
    correlation = (conductivity_doubt**2 - relative**2 - heat_doubt**2) / (2 * relative * heat_doubt)
    crossed = np.clip(correlation, -1, 1) * doubt * heat_doubt
    return float(np.exp(change)), np.array([[doubt**2, crossed], [crossed, heat_doubt**2]])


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


def summed_up(weighed: Hypotheses, found: Evidence, noise: Noise, residuals: Any) -> Outcome:
    """`noise` and `residuals` are the sample's under the best model."""
    record = weighed.space.records[0]
    fit = record.fit
    plain_weight = float(found.chances[0])
    corrected = plain_weight < _PLAIN_STANDS

    axis = record.coordinates.axes[0]
    scale = record.coordinates.scales[0]
    values = scale * axis.value(np, found.means[..., 0])  # type: ignore[arg-type]
    variances = (scale * axis.slope(np, found.means[..., 0])) ** 2 * abs(found.covariances[..., 0, 0])  # type: ignore[arg-type]
    value, doubt = _value_and_doubt(
        found.weights, np.asarray(values), np.asarray(variances), float(fit.value), None, corrected
    )
    of_noise = np.sqrt(variances[0, 0]) if corrected else fit.uncertainty

    errors = (np.asarray(values) - value) ** 2 + np.maximum(variances - variances[0, 0], 0)
    squares = np.nansum(np.where(found.weights > _NEGLIGIBLE, found.weights * errors, 0), axis=0)
    causes = {name: _cause(weighed, found, name) for name in weighed.space.candidates}
    combinations: dict[tuple[str, ...], float] = defaultdict(float)
    prior_odds: dict[tuple[str, ...], float] = defaultdict(float)
    for one, chance in zip(weighed.all, found.chances.tolist(), strict=True):
        prior_odds[tuple(one.widths)] += one.odds
        combinations[tuple(one.widths)] += chance
    weighing = Weighing(
        fit.quantity,
        np.asarray(value),  # type: ignore[arg-type]
        np.hypot(of_noise, doubt),  # type: ignore[arg-type]
        _status(record, found, residuals) if corrected else fit.status,
        noise if corrected else fit.noise,
        fit=fit,
        effects={
            name: Effect(one.weight, one.values[one.candidate.effect.name]) for name, one in causes.items()
        },
        plain_weight=plain_weight,
        corrected=corrected,
        model_uncertainty=np.asarray(doubt),  # type: ignore[arg-type]
        shapes={
            name: size
            for one in causes.values()
            for name, size in one.values.items()
            if name != one.candidate.effect.name
        },
        residuals=residuals if corrected else fit.residuals,
        combinations=dict(combinations),
        model_terms=_by_cause(weighed, squares, doubt),
    )
    return Outcome(
        weighing,
        _explanation(weighed, found, np.asarray(values), causes),
        *_with_heat(weighed, found, weighing),
        dict(prior_odds),
    )
