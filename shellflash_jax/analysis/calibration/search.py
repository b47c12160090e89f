"""Which of the instrument's effects some shots show, by joint fits with different effects free."""

import itertools
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...estimators.joint import JointResult, joint_result
from ...fitting import joint_engine
from ...fitting.joint_engine import JointMisfit
from ...fitting.joint_problem import JointProblem
from ...fitting.search.quadratic import Quadratic
from ...physics.effects import AbstractEffect
from ...physics.effects.base import WIDER, Rise, Scalar
from ...physics.effects.facts import Fact
from ...physics.geometry import AbstractGeometry
from ...physics.parameter import Scales
from ...physics.pulse import AbstractPulse
from ...physics.thermogram import Thermogram
from ...readers.setup.instrument import INSTRUMENT_EFFECTS, INSTRUMENT_VALUES, Instrument, size_name
from ...runtime.arrays import Array
from ..weighing.candidates import Candidate, knowing
from .reference import Screened

# The fewest effects are taken that leave χ² within this of what all of them leave.
_ENOUGH = 10.0
# The size, in natural units, at which an effect that acts through an inverse is absent, and at which it
# starts.
_ABSENT, _FAINT = 1e-6, 0.005
# In half-rise times: the doubt of an exact trigger beside others that have one. A prior needs some width.
_LEAST_FLASH_DOUBT = 1e-6


class _Mistiming(AbstractEffect):
    """How far one shot's time 0 lies from its trigger. That is no part of the instrument."""

    mistiming: Scalar = AbstractEffect.parameter(unit="s")

    def distort(self, rise: Rise, times: Array, model: Any) -> Array:
        return rise(times - self.mistiming)


class Found(NamedTuple):
    """A joint fit, the effects that were free in it, and the objective by which it is judged.

    Under slow noise, a fit's weights depend on what it frees. So fits are compared by one objective.
    """

    fit: JointResult
    effects: Sequence[AbstractEffect]
    misfit: JointMisfit

    @property
    def near(self) -> Quadratic:
        """The objective about this fit's parameters."""
        count = len(self.misfit.shared.names)
        each = zip(self.misfit.shots, self.fit.models, strict=True)
        points = [shot.coordinates.point(model) for shot, model in each]
        point: Any = np.concatenate([points[0][:count], *(own[count:] for own in points)])
        with np.errstate(all="ignore"):
            return self.misfit.quadratic(point)

    @property
    def chi_squared(self) -> float:
        return float(self.near.squares) if np.isfinite(self.fit.value) else np.inf

    def likelihood(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the shared parameters in SI: the linear step to the objective's optimum, and the covariance.

        No bound stops the step, since the priors that this is multiplied with have the bounds.
        """
        near = self.near
        count = len(self.misfit.shared.names)
        nothing_held = np.zeros(len(near.point), bool)
        steps = -near.normal.solve(near.gradient, nothing_held)[:count]
        slopes = self.misfit.shared.slopes(near.point[:count])
        return steps * slopes, near.normal.eliminated(nothing_held)[0] * np.outer(slopes, slopes)


class EffectSearch:
    """All effects stay switched on in each fit, so that one model compiles."""

    def __init__(
        self,
        shots: Sequence[Screened],
        geometries: Sequence[AbstractGeometry],
        fixed: Collection[str],
        facts: Sequence[Fact] = (),
    ) -> None:
        self._trials = trials = [one.trial for one in shots]
        self._flash_doubts = [one.settings._flash_doubt(one.shot) for one in shots]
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
        """An effect that may take a share of the mean time is started near zero, and at each such share."""
        starts: list[dict[str, float]] = [{}]
        for effect in effects:
            others = [other for other in effect.other_starts if other.mean_time_share]
            if others:
                starts[0][effect.name] = self._value(effect.name, effect.size.start or 0.0)
            for other in others:
                starts.append({name: self._value(name, size) for name, size in other.values.items()})
        return starts

    def _mean_log_variance(self, fit: JointResult) -> float:
        pairs = zip(fit.residuals, self._trials, strict=True)
        return float(np.mean([np.log(np.var(residuals[trial.used])) for residuals, trial in pairs]))

    def _shot(self, index: int) -> tuple[Thermogram, AbstractGeometry, AbstractPulse, dict[str, Any]]:
        """As a joint fit takes it."""
        trial = self._trials[index]
        problem = trial.problem
        own = {name: getattr(problem.model, name) for name in problem.given}
        own.update(regressors=problem.regressors, loss=problem.loss)
        return problem.curve, self._geometries[index], trial.pulse, own

    def fit(self, effects: Sequence[AbstractEffect], priors: dict) -> Found:
        """The first fit, which has all effects, sets the noise, so that χ² can be compared."""
        names = [effect.name for effect in effects]
        priors = priors | self._wide_priors(effects)
        options = self.neutral_values(names) | {"priors": priors, "noise": self._noises}
        first = self._trials[0].fit
        free = [name for name in first.free if name != first.quantity]
        shots = [self._shot(index) for index in range(len(self._trials))]
        if any(self._flash_doubts):
            mistiming = _Mistiming()
            free.append(mistiming.name)
            for (*_, own), doubt in zip(shots, self._flash_doubts, strict=True):
                width = max(doubt, _LEAST_FLASH_DOUBT * self._scales.time)
                own.update(effects=[mistiming], priors=priors | {mistiming.name: (0.0, width)})

        tried = []
        for start in self._starts(effects):
            joint = JointProblem.of(shots, ("diffusivity", *names), free, **options | start)
            with np.errstate(all="ignore"):
                search = joint_engine.search(joint)
                tried.append(Found(joint_result(joint, search), effects, search.joint))
        best = min(tried, key=lambda one: self._mean_log_variance(one.fit))
        self._noises = self._noises or list(best.fit.noises)
        return best

    def fewest(self, full: Found, priors: dict) -> Found:
        for count in range(len(self.effects)):
            tried = [self.fit(effects, priors) for effects in itertools.combinations(self.effects, count)]
            judged = [one._replace(misfit=full.misfit) for one in tried]
            best = min(judged, key=lambda one: one.chi_squared)
            if best.chi_squared < full.chi_squared + _ENOUGH:
                return best
        return full

    def _surprise(self, found: Found) -> float:
        """χ², when each effect is held by its usual prior in place of the wide one."""
        total = found.chi_squared
        for effect in found.effects:
            size = (
                float(found.fit.parameters[effect.name]) / self._scales.of(effect.size.unit)
            ) ** effect.size.power
            total += (size / self._candidates[effect.name].width) ** 2
        return total

    def preference(self, held: Found, unheld: Found, prior: tuple[float, float]) -> float:
        """How much better the shots are explained once α is no longer held by this `prior`, in χ².

        One effect can stand in for another α. That several together do so is a coincidence, so each further
        one costs what it had to gain to be found.
        """
        further = max(len(held.effects) - len(unheld.effects) - 1, 0)
        stated, deviation = prior
        of_prior = ((float(held.fit.value) - stated) / deviation) ** 2
        of_held = self._surprise(held._replace(misfit=unheld.misfit)) + of_prior
        return of_held - self._surprise(unheld) + _ENOUGH * further

    def instrument(self, full: Found, fewest: Found, **notes: Any) -> Instrument:
        """The values are those of the fewest effects. About them, the likelihood is that of all effects."""
        found = [
            one for effect in fewest.effects for one in effect.parameters if one is effect.size or one.typical
        ]
        parameters = list(dict.fromkeys([*(effect.size for effect in self.effects), *found]))
        model = fewest.fit.models[0]
        values = {one.name: float(getattr(model, one.name)) for one in found}
        # A limit on an effect means nothing without what shapes it.
        for effect in self.effects:
            for one in effect.parameters[1:]:
                values.setdefault(one.name, float(getattr(model, one.name)))

        steps, covariance = fewest.likelihood()
        places = [full.fit.shared.index(one.name) for one in parameters]
        size_slopes = np.array(
            [one.power * float(getattr(model, one.name)) ** (one.power - 1) for one in parameters]
        )
        covariance = covariance[np.ix_(places, places)] * np.outer(size_slopes, size_slopes)
        return Instrument(
            values=values,
            names=tuple(size_name(one.name) for one in parameters),
            covariance=(covariance + covariance.T) / 2,
            offsets=steps[places] * size_slopes,
            **notes,
        )
