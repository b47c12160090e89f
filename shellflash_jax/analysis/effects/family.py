"""The plain model and all candidate effects as one function of one point, on the bins of a record.

A point holds the plain fit's coordinates, then each effect's size, then the logarithm of the slow path's
time.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...fitting.coordinates import Coordinates
from ...fitting.problem import switched_on, unknown_of
from ...fitting.starting_values import SLOW_SENSOR, unknown_for_lag
from ...physics.disc import Disc
from ...physics.model import FlashModel
from ...runtime.arrays import altered, on_host
from ...solvers.base import AbstractSolver
from ...solvers.model_curve import CompiledCurve
from .bins import MOST_BINS
from .candidates import CANDIDATES

Point = Float[np.ndarray, " size"]

# These change the sample, which is dear to solve, so each has a model of its own.
_OF_SAMPLE = ("coupling", "rim")
_FILTERS = ("response_time", "slow_share", "slow_time", "highpass_time", "curvature")
# An evenly lit face needs few.
_RADIAL_MODES = 3
_LONGEST_HIGHPASS = 1e7


class Linearised(NamedTuple):
    point: Point
    curve: Float[np.ndarray, " bins"]
    columns: Float[np.ndarray, "bins size"]


class Family:
    """Sizes count from the values that the plain `model` has, and curves are in units of `height`."""

    def __init__(
        self,
        model: FlashModel,
        free: tuple[str, ...],
        effects: Sequence[str],
        solver: AbstractSolver,
        times: np.ndarray,
        *,
        height: float,
        half_rise: float,
        diameter: float | None,
    ) -> None:
        self.coordinates = Coordinates.around(model, free, np.asarray(height), np.asarray(1.2 * half_rise))
        self.effects, self.half_rise, self._height = tuple(effects), half_rise, height
        self._solver, self._times, self._diameter = solver, times, diameter
        self._slow_time = 1.0 if model.slow_time is None else float(model.slow_time) / half_rise
        self._model = altered(switched_on(model, _FILTERS), slow_time=np.asarray(self._slow_time * half_rise))
        self._curves: dict[str | None, tuple[CompiledCurve, np.ndarray]] = {}
        units = {"shift": half_rise, "response_time": half_rise, "highpass_time": 1 / half_rise}
        units["drift"] = np.copysign(height, model.amplitude) / np.ptp(times)
        self._units = np.array([units.get(name, 1.0) for name in effects])
        self._inverse = np.array([name == "highpass_time" for name in effects], bool)
        given = [getattr(model, name, None) for name in effects]
        pairs = zip(given, self._inverse, strict=True)
        self._given = np.array(
            [0 if value is None else 1 / value if flip else value for value, flip in pairs]
        )
        self.names = (*free, *(CANDIDATES[name].parameter for name in effects), "slow_time")

        one_sided = np.array([CANDIDATES[name].one_sided for name in effects], bool)
        most = [
            0.95 - given if name == "slow_share" else np.inf
            for name, given in zip(effects, self._given, strict=True)
        ]
        least = np.where(one_sided, -self._given / self._units, -np.inf)
        self.lower = np.concatenate([self.coordinates.lower, least, [-np.inf]])
        self.upper = np.concatenate([self.coordinates.upper, most, [np.inf]])
        self.knows_slow_time = model.slow_time is not None
        self._start = np.append(self.coordinates.point(model), np.zeros(len(effects)))

    def place(self, effect: str) -> int:
        return len(self.coordinates.names) + self.effects.index(effect)

    def origin(self, slow_time: float) -> Point:
        """The plain fit, with the slow path at this many half-rise times unless its time is known."""
        return np.append(self._start, np.log(self._slow_time if self.knows_slow_time else slow_time))

    def with_slow_sensor(self, point: Point) -> Point:
        """`point`, with much of the sample's lag given to the detector."""
        model, lag = self._model, np.asarray(self._model.wall.lag)
        faster = altered(model, **{unknown_of(model): unknown_for_lag(model, (1 - SLOW_SENSOR) * lag)})
        moved = np.append(self.coordinates.point(faster), point[len(self.coordinates.names) :])
        moved[self.place("response_time")] = SLOW_SENSOR * max(lag / self.half_rise, 0.5)
        return moved

    def values(self, point: Point) -> tuple[Point, Point]:
        """The values of `names` in SI, and each one's derivative by its coordinate."""
        base, slow_time = point[: len(self.coordinates.names)], self.half_rise * np.exp(point[-1])
        sizes = self._given + self._units * point[len(base) : -1]
        times = 1 / np.maximum(sizes, 1 / (_LONGEST_HIGHPASS * self.half_rise))
        values = [self.coordinates.values(base), np.where(self._inverse, times, sizes), [slow_time]]
        slopes = [
            self.coordinates.slopes(base),
            self._units * np.where(self._inverse, -(times**2), 1),
            [slow_time],
        ]
        return np.concatenate(values), np.concatenate(slopes)

    def _curve(self, of_sample: str | None) -> tuple[CompiledCurve, np.ndarray]:
        if of_sample not in self._curves:
            model: Any = switched_on(self._model, [of_sample or ""])
            if of_sample == "rim":
                assert self._diameter is not None
                slab = model.geometry
                disc = Disc(slab.thickness, self._diameter, radial_modes=_RADIAL_MODES, face=slab.face)
                model = altered(model, geometry=on_host(disc))
            absent = {self.place(name) for name in _OF_SAMPLE if name in self.effects and name != of_sample}
            if "slow_time" in self.coordinates.names:
                absent.add(len(self.names) - 1)
            places = np.array([place for place in range(len(self.names)) if place not in absent])
            names = tuple(self.names[place] for place in places)
            self._curves[of_sample] = (
                CompiledCurve(model, names, self._solver, self._times, MOST_BINS),
                places,
            )
        return self._curves[of_sample]

    def _evaluate(self, point: Point, of_sample: str | None, columns: np.ndarray) -> Linearised:
        (curve, places), (values, slopes) = self._curve(of_sample), self.values(point)
        signal, own = curve.linearise(values[places])
        columns = columns.copy()
        columns[:, places] = own * slopes[places] / self._height
        return Linearised(point, signal / self._height, columns)

    @cached_property
    def _sample_columns(self) -> np.ndarray:
        """Where a model lacks an effect of the sample, its column at the plain fit stands in."""
        columns = np.zeros((len(self._times), len(self.names)))
        for name in set(_OF_SAMPLE) & set(self.effects):
            place = self.place(name)
            columns[:, place] = self._evaluate(self.origin(1.0), name, columns).columns[:, place]
        return columns

    def linearise(self, point: Point) -> Linearised:
        present = [name for name in _OF_SAMPLE if name in self.effects and point[self.place(name)]]
        found = self._evaluate(point, present[0] if present else None, self._sample_columns)
        others = [self.place(name) for name in present[1:]]
        return found._replace(curve=found.curve + found.columns[:, others] @ point[others])
