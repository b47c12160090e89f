"""Which of the instrument's effects some shots show, by joint fits with different effects free."""

import itertools
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...estimators.joint import JointResult, solve_jointly
from ...fitting.joint_problem import JointProblem
from ...physics.effects import AbstractEffect
from ...physics.effects.base import WIDER
from ...physics.effects.facts import Fact
from ...physics.geometry import AbstractGeometry
from ...physics.parameter import Parameter, Scales
from ...readers.setup.instrument import INSTRUMENT_EFFECTS, INSTRUMENT_VALUES, Instrument, size_name
from ..screening.trial import Trial
from ..weighing.candidates import Candidate, knowing

# The fewest effects are taken that leave χ² within this of what all of them leave.
_ENOUGH = 10.0
# The size, in natural units, at which an effect that acts through an inverse is absent, and at which it
# starts.
_ABSENT, _FAINT = 1e-6, 0.005
# An effect with ordinary odds is mostly absent. A normal prior with this share of its width has the same
# 95 % interval.
_IF_NOT_SEEN = 0.63


class Found(NamedTuple):
    """A joint fit, and the effects that were free in it."""

    fit: JointResult
    effects: Sequence[AbstractEffect]


class EffectSearch:
    """All effects stay switched on in each fit, so that one model compiles."""

    def __init__(
        self,
        trials: Sequence[Trial],
        geometries: Sequence[AbstractGeometry],
        fixed: Collection[str],
        facts: Sequence[Fact] = (),
    ) -> None:
        self._trials = trials
        self._geometries = geometries
        self._noises: Any = None
        self.effects = [effect for effect in INSTRUMENT_EFFECTS if effect.name not in fixed]
        half_rise = min(trial.half_rise for trial in trials)
        amplitude = float(np.median([trial.fit.model.amplitude for trial in trials]))
        self._scales = Scales(half_rise, half_rise, amplitude, 1.0)
        usual = [Candidate(one, one.size.prior_width or 0.0, one.odds, None, False) for one in self.effects]
        self._candidates = {one.name: one for one in knowing(facts, usual, half_rise)}

    def _value(self, name: str, size: float) -> float:
        """In SI, from a size in natural units."""
        parameter = INSTRUMENT_VALUES[name]
        return size ** (1 / parameter.power) * self._scales.of(parameter.unit)

    def neutral_values(self, free: Collection[str] = ()) -> dict[str, float]:
        values = {}
        for effect in INSTRUMENT_EFFECTS:
            least = _FAINT if effect.name in free else _ABSENT
            values[effect.name] = self._value(effect.name, 0.0 if effect.size.power == 1 else least)
            for parameter in effect.parameters[1:]:
                values[parameter.name] = self._value(
                    parameter.name, parameter.typical[1] if parameter.typical else 1.0
                )
        return values

    def _wide_priors(self, effects: Sequence[AbstractEffect]) -> dict[str, tuple[float, float]]:
        """These only keep the fit finite."""
        neutral = self.neutral_values()
        priors = {}
        for effect in effects:
            if effect.size.power == 1:
                priors[effect.name] = (
                    0.0,
                    self._value(effect.name, WIDER * self._candidates[effect.name].width),
                )
            priors |= {
                one.name: (neutral[one.name], neutral[one.name]) for one in effect.parameters if one.typical
            }
        return priors

    def _starts(self, effects: Sequence[AbstractEffect]) -> list[dict[str, float]]:
        """An effect that may take a share of the lag is started near zero, and at each such share."""
        starts: list[dict[str, float]] = [{}]
        for effect in effects:
            others = [other for other in effect.other_starts if other.lag_share]
            if others:
                starts[0][effect.name] = self._value(effect.name, effect.size.start or 0.0)
            for other in others:
                starts.append({name: self._value(name, size) for name, size in other.values.items()})
        return starts

    def _mean_log_variance(self, fit: JointResult) -> float:
        pairs = zip(fit.residuals, self._trials, strict=True)
        return float(np.mean([np.log(np.var(residuals[trial.used])) for residuals, trial in pairs]))

    def fit(self, effects: Sequence[AbstractEffect], priors: dict) -> Found:
        """The first fit, which has all effects, sets the noise, so that χ² can be compared."""
        names = [effect.name for effect in effects]
        shots = []
        for trial, geometry in zip(self._trials, self._geometries, strict=True):
            problem = trial.problem
            own = {name: getattr(problem.model, name) for name in problem.given}
            shots.append(
                (
                    problem.curve,
                    geometry,
                    trial.pulse,
                    own | {"regressors": problem.regressors, "loss": problem.loss},
                )
            )
        first = self._trials[0].fit
        free = [name for name in first.free if name != first.quantity]
        options = self.neutral_values(names) | {
            "priors": priors | self._wide_priors(effects),
            "noise": self._noises,
        }
        with np.errstate(all="ignore"):
            fits = [
                solve_jointly(JointProblem.of(shots, ("diffusivity", *names), free, **options | start))
                for start in self._starts(effects)
            ]
            best = min(fits, key=self._mean_log_variance)
        self._noises = self._noises or list(best.noises)
        return Found(best, effects)

    def fewest(self, full: Found, priors: dict) -> Found:
        for count in range(len(self.effects)):
            tried = [self.fit(effects, priors) for effects in itertools.combinations(self.effects, count)]
            best = min(tried, key=lambda one: np.nan_to_num(one.fit.chi_squared, nan=np.inf))
            if best.fit.chi_squared < full.fit.chi_squared + _ENOUGH:
                return best
        return full

    def surprise(self, found: Found) -> float:
        """χ², when each effect is held by its usual prior in place of the wide one."""
        total = float(found.fit.chi_squared)
        for effect in found.effects:
            size = (
                float(found.fit.parameters[effect.name]) / self._scales.of(effect.size.unit)
            ) ** effect.size.power
            total += (size / self._candidates[effect.name].width) ** 2
        return total

    def _within_priors(self, covariance: np.ndarray, sizes: Sequence[Parameter], fewest: Found) -> np.ndarray:
        """An effect that the shots do not show is no larger than it would have been thought without them."""
        found = [effect.name for effect in fewest.effects]
        for place, size in enumerate(sizes):
            candidate = self._candidates.get(size.name)
            if candidate is None or candidate.is_named or size.name in found:
                continue
            prior = _IF_NOT_SEEN * candidate.width * self._scales.of(size.unit) ** size.power
            column = covariance[:, place]
            covariance = covariance - np.outer(column, column) / (column[place] + prior**2)
        return covariance

    def instrument(self, full: Found, fewest: Found, **notes: Any) -> Instrument:
        """The values are those of the fewest effects.

        Their covariance is the full fit's plus the outer product of the two fits' difference. So it also
        covers the effects that were left out.
        """
        found = [
            one for effect in fewest.effects for one in effect.parameters if one is effect.size or one.typical
        ]
        parameters = list(dict.fromkeys([*(effect.size for effect in self.effects), *found]))
        powers = np.array([one.power for one in parameters])
        in_full, in_fewest = (
            np.array([float(getattr(one.fit.models[0], parameter.name)) for parameter in parameters])
            for one in (full, fewest)
        )
        places = [full.fit.shared.index(one.name) for one in parameters]
        size_slopes = powers * in_full ** (powers - 1.0)
        apart = in_full ** (1.0 * powers) - in_fewest ** (1.0 * powers)
        covariance = np.asarray(full.fit.blocks.shared)[np.ix_(places, places)] * np.outer(
            size_slopes, size_slopes
        )
        covariance = self._within_priors(covariance + np.outer(apart, apart), parameters, fewest)

        values = {
            one.name: float(value) for one, value in zip(parameters, in_fewest, strict=True) if one in found
        }
        # A limit on an effect means nothing without what shapes it.
        for effect in self.effects:
            for one in effect.parameters[1:]:
                values.setdefault(one.name, float(getattr(full.fit.models[0], one.name)))
        names = tuple(size_name(one.name) for one in parameters)
        return Instrument(values=values, names=names, covariance=(covariance + covariance.T) / 2, **notes)
