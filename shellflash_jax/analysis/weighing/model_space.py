"""The plain model and all candidate effects as one function of one point, on the bins of the records.

A point holds each record's plain coordinates, then each candidate's size in natural units, and then the
logarithm of each shaping parameter. A size counts from the value that the plain model has, so 0 is the plain
fit.
"""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ...fitting.start.values import unknown_for_mean_time
from ...noise.bins import MOST_BINS
from ...physics.effects import EFFECTS
from ...physics.effects.base import OtherStart
from ...physics.model import FlashModel
from ...solvers.modal import CoarseModal, Modal
from ...solvers.model_curve import CompiledCurve
from .calibrated import Calibrated
from .candidates import Candidate
from .record import Record

Point = Float[np.ndarray, " size"]

# An effect that acts through the inverse or the square of its parameter has no derivative at a size of 0.
_LEAST_SIZE = 1e-7
# The slope of one that acts through a square is taken at this share of its prior's width.
_SMALL_SIZE = 0.1
# A share may come this close to its upper bound.
_NEARLY_ALL = 0.95
_OF_INSTRUMENT = [effect for effect in EFFECTS if effect.belongs_to == "instrument"]


class Linearised(NamedTuple):
    """The curve at a point, in heights of the rise, and its derivative by each coordinate."""

    point: Point
    curve: Float[np.ndarray, " bins"]
    columns: Float[np.ndarray, "bins size"]


class _Slot(NamedTuple):
    """A candidate's place in a point. Its parameter is (given + unit·size)^(1/power) in SI."""

    candidate: Candidate
    place: int
    unit: float
    given: float
    shape_place: int | None
    shape_unit: float

    def values(self, point: Point) -> dict[str, tuple[int, float, float]]:
        """For each of its parameters: the place in the point, the value in SI, and its derivative by that
        place.
        """
        parameter = self.candidate.effect.size
        size = self.given + self.unit * point[self.place]
        value = size
        slope = self.unit
        if parameter.power != 1:
            size = max(size, _LEAST_SIZE * self.unit)
            value = size ** (1 / parameter.power)
            slope = self.unit * value / (parameter.power * size)
        found = {parameter.name: (self.place, value, slope)}
        if self.candidate.shaping and self.shape_place is not None:
            shape = self.shape_unit * np.exp(point[self.shape_place])
            found[self.candidate.shaping.name] = (self.shape_place, shape, shape)
        return found

    def bounds(self) -> tuple[float, float]:
        parameter = self.candidate.effect.size
        if parameter.power != 1:
            return -self.given / self.unit, np.inf
        return (parameter.lower - self.given) / self.unit, (
            _NEARLY_ALL * parameter.upper - self.given
        ) / self.unit


class _RecordCurves:
    """One record's curve under any of its candidates.

    Most effects are cheap, and one model holds them all. Those that change the kind of sample, or make heat
    arrive early, are dear to solve. They have models of their own, which are run only when such an effect is
    present.
    """

    def __init__(
        self, record: Record, plain_places: np.ndarray, slots: Sequence[_Slot], size: int, level: float | None
    ) -> None:
        self._record = record
        self._plain_places = plain_places
        self._size = size
        self._level = level
        model = record.fit.model
        self._samples = {
            slot.place: slot.candidate.effect.sample_to_weigh(model.geometry, record.diameter)
            for slot in slots
        }
        # Whether each effect changes the kind of sample, and whether it ends the quiet start.
        starts_quietly = model.starts_quietly
        self._structures = {
            slot.place: (
                self._samples[slot.place] is not model.geometry,
                slot.candidate.effect.arrives_early and starts_quietly,
            )
            for slot in slots
        }
        self._cheap = [slot for slot in slots if not any(self._structures[slot.place])]
        self._dear = [slot for slot in slots if any(self._structures[slot.place])]
        # Effects that need the same model on the same sample share it.
        self._keys = {
            slot.place: (
                self._structures[slot.place],
                *map(float, jax.tree.leaves(self._samples[slot.place])),
            )
            for slot in self._dear
        }
        self._compiled: dict[Any, tuple[CompiledCurve, list[_Slot]]] = {}
        self._evaluated: dict[Any, Linearised] = {}

    def _model(self, dear: _Slot | None, slots: Sequence[_Slot]) -> FlashModel:
        model = self._record.fit.model
        if dear is not None:
            model = model.replace(geometry=self._samples[dear.place])
        # With all the instrument's effects switched on, one compiled program serves any choice of them.
        applies_filters = self._record.problem.solver.applies_filters
        of_instrument = [effect for effect in _OF_INSTRUMENT if applies_filters or not effect.is_a_filter]
        for effect in (*of_instrument, *(slot.candidate.effect for slot in slots)):
            model = model.with_effect(effect)
            for parameter in effect.parameters[1:]:
                if parameter.name not in model.values and parameter.typical:
                    model = model.replace(
                        **{parameter.name: np.asarray(self._record.scales.of(parameter.unit))}
                    )
                elif parameter.name not in model.values and parameter.unit == "signal" and self._level:
                    model = model.replace(**{parameter.name: np.asarray(self._level)})
        return model

    def _program(self, dear: _Slot | None, point: Point) -> tuple[Any, CompiledCurve, list[_Slot]]:
        key = None if dear is None else self._keys[dear.place]
        if key not in self._compiled:
            alike = [slot for slot in self._dear if key and self._structures[slot.place] == key[0]]
            sample = self._record.fit.model.geometry if dear is None else self._samples[dear.place]
            slots = [slot for slot in (*self._cheap, *alike) if not slot.candidate.effect.refusal(sample)]
            names = (*self._record.problem.free, *(name for slot in slots for name in slot.values(point)))
            model = self._model(dear, slots)
            solver = self._record.problem.solver
            if key and key[0][1] and solver == Modal():  # type: ignore[index]
                solver = CoarseModal()
            curve = CompiledCurve(model, names, solver, self._record.bins.times, MOST_BINS)
            self._compiled[key] = curve, slots
        return key, *self._compiled[key]

    def _evaluate(self, point: Point, dear: _Slot | None) -> Linearised:
        """Columns that this model lacks are NaN."""
        key, curve, slots = self._program(dear, point)
        if (key, point.tobytes()) not in self._evaluated:
            coordinates = self._record.coordinates
            plain = point[self._plain_places]
            places, values, slopes = (
                np.array([row for slot in slots for row in slot.values(point).values()]).reshape(-1, 3).T
            )
            signal, own_columns = curve.linearise(np.append(coordinates.values(plain), values))
            columns = np.full((len(signal), self._size), np.nan)
            places = np.append(self._plain_places, places).astype(int)
            columns[:, places] = own_columns * np.append(coordinates.slopes(plain), slopes)
            height = self._record.scales.height
            self._evaluated[key, point.tobytes()] = Linearised(point, signal / height, columns / height)
        return self._evaluated[key, point.tobytes()]

    def _column_at(self, origin: Point, slot: _Slot) -> Float[np.ndarray, " bins"]:
        """How an effect begins to change the plain fit."""
        if slot.candidate.effect.size.power == 2:
            origin = origin.copy()
            origin[slot.place] = _SMALL_SIZE * slot.candidate.width
        return self._evaluate(origin, slot if slot.place in self._keys else None).columns[:, slot.place]

    def linearise(self, point: Point, origin: Point, usual_origin: Point) -> Linearised:
        """Where the model that is run lacks an effect, that effect's column at the plain fit
        stands in.
        """
        present = [slot for slot in self._dear if point[slot.place]]
        # Heat that arrives early is the least linear in its size, so such an effect is the one that is solved
        # for.
        solved = max(
            present, key=lambda slot: (slot.candidate.effect.arrives_early, slot.place), default=None
        )
        found = self._evaluate(point, solved)
        curve = found.curve
        columns = found.columns.copy()
        for slot in (*self._cheap, *self._dear):
            is_lacking = np.isnan(columns[0, slot.place])
            if is_lacking or (slot.place in self._keys and not point[slot.place]):
                columns[:, slot.place] = self._column_at(
                    origin if slot.candidate.shaping else usual_origin, slot
                )
            if is_lacking:
                curve = curve + columns[:, slot.place] * point[slot.place]
        return Linearised(point, curve, np.where(np.isnan(columns), 0, columns))


class ModelSpace:
    """The sample's record comes first, and its unknown is the first coordinate."""

    def __init__(
        self, records: Sequence[Record], candidates: Sequence[Candidate], calibrated: Calibrated
    ) -> None:
        self.records = records
        self.candidates = {one.name: one for one in candidates}
        self.plain_point = np.concatenate([record.point for record in records])
        self.plain_size = len(self.plain_point)
        self._slots: dict[str, _Slot] = {}
        found = [one._replace(records=tuple(range(len(records)))) for one in calibrated.found]
        self.assumed = [one.name for one in found if not one.is_named]
        candidates = [*candidates, *found]
        self.size = self.plain_size + len(candidates)
        for place, candidate in enumerate(candidates, self.plain_size):
            self._slots[candidate.name] = self._slot(
                candidate, place, self.size if candidate.shaping else None
            )
            self.size += bool(candidate.shaping)

        self.lower = np.full(self.size, -np.inf)
        self.upper = np.full(self.size, np.inf)
        self.lower[: self.plain_size] = np.concatenate([record.coordinates.lower for record in records])
        self.upper[: self.plain_size] = np.concatenate([record.coordinates.upper for record in records])
        for slot in self._slots.values():
            self.lower[slot.place], self.upper[slot.place] = slot.bounds()

        self._set_calibration(calibrated)

        ends = np.cumsum([len(record.point) for record in records])
        self._plain_places = np.split(np.arange(self.plain_size), ends[:-1])
        # Between two curves, what depends on the signal's level is stated at the sample's amplitude.
        level = float(records[0].fit.model.amplitude) if records[1:] else None
        self._curves = [
            _RecordCurves(
                record,
                places,
                [slot for slot in self._slots.values() if index in slot.candidate.records],
                self.size,
                level,
            )
            for index, (record, places) in enumerate(zip(records, self._plain_places, strict=True))
        ]

    def _slot(self, candidate: Candidate, place: int, shape_place: int | None) -> _Slot:
        record = self.records[candidate.records[0]]
        parameter = candidate.effect.size
        unit = record.scales.of(parameter.unit) ** parameter.power
        given = float(record.fit.model.values.get(parameter.name, parameter.neutral)) ** parameter.power  # type: ignore[arg-type]
        shape_unit = 1.0
        if shaping := candidate.shaping:
            shape_unit = float(record.fit.model.values.get(shaping.name, record.scales.of(shaping.unit)))
        return _Slot(candidate, place, unit, given, shape_place, shape_unit)

    def _set_calibration(self, calibrated: Calibrated) -> None:
        """A calibrated size that has no coordinate stays as it is in the plain fit."""
        slopes = np.zeros((len(calibrated.names), self.size))
        self.found_places: list[int] = []
        for name, slot in self._slots.items():
            own = [(name, slot.place, slot.unit)]
            if slot.candidate.shaping and slot.shape_place is not None:
                own.append((slot.candidate.shaping.name, slot.shape_place, slot.shape_unit))
            for parameter, place, unit in own:
                if parameter in calibrated.names:
                    slopes[calibrated.names.index(parameter), place] = unit
                    if name not in self.candidates:
                        self.found_places.append(place)
        self.limited = [name for name in self.candidates if name in calibrated.names]
        whitening = calibrated.whitening
        self._calibration = whitening @ slopes, whitening @ calibrated.offsets

    def calibration_rows(self, point: Point) -> Float[np.ndarray, "calibrated size+1"]:
        """The calibration's Jacobian, with its residuals at this point as the last column."""
        jacobian, targets = self._calibration
        return np.column_stack([jacobian, jacobian @ point - targets])

    def place(self, name: str) -> int:
        """Of a candidate's size."""
        return self._slots[name].place

    def shape_places(self, names: Collection[str]) -> list[int]:
        return [place for name in names if (place := self._slots[name].shape_place) is not None]

    def plain_place(self, record: int, name: str) -> int:
        return int(self._plain_places[record][self.records[record].problem.free.index(name)])

    def values(self, name: str, point: Point) -> dict[str, float]:
        """A candidate's parameters at this point, in SI."""
        slot = self._slots[name]
        model = self.records[slot.candidate.records[0]].fit.model
        known = {
            one.name: float(model.values[one.name])
            for one in slot.candidate.effect.parameters
            if one.name in model.values
        }
        return known | {parameter: float(value) for parameter, (_, value, _) in slot.values(point).items()}

    def origin(self, shape: int = 1) -> Point:
        """The plain fit, with each shaping parameter at this one of its typical values."""
        point = np.append(self.plain_point, np.zeros(self.size - self.plain_size))
        for name, candidate in self.candidates.items():
            if candidate.shaping:
                point[self._slots[name].shape_place] = np.log(candidate.shaping.typical[shape])
        return point

    def started_at(self, name: str, start: OtherStart, point: Point) -> Point:
        """`point`, moved to another start of this candidate."""
        moved = point.copy()
        slot = self._slots[name]
        of_sample = float(self.records[0].fit.model.wall.lag)
        natural = self.records[0].scales._replace(time=max(of_sample, self.records[0].scales.time / 2))
        size = slot.candidate.effect.size
        moved[slot.place] = (start.values[size.name] * natural.of(size.unit)) ** size.power / slot.unit
        if (shaping := slot.candidate.shaping) and shaping.name in start.values:
            value = start.values[shaping.name] * natural.of(shaping.unit)
            moved[slot.shape_place] = np.log(value / slot.shape_unit)
        for record, places in zip(self.records, self._plain_places, strict=True):
            model = record.fit.model
            own = np.asarray(model.wall.lag)
            left = max(own - start.mean_time_share * of_sample, (1 - start.mean_time_share) / 2 * own)
            values = {
                other: np.asarray(value)
                for other, value in start.values.items()
                if other in record.problem.free
            }
            values[model.unknown] = unknown_for_mean_time(model, np.asarray(left))  # type: ignore[assignment]
            moved[places] = record.coordinates.point(model.replace(**values))
        return moved

    def linearise(self, point: Point, shape: int) -> Linearised:
        parts = [curves.linearise(point, self.origin(shape), self.origin()) for curves in self._curves]
        return Linearised(
            point, np.concatenate([part.curve for part in parts]), np.vstack([part.columns for part in parts])
        )

    def by_record(self, values: Float[np.ndarray, " bins"]) -> list[np.ndarray]:
        return np.split(values, np.cumsum([len(record.binned) for record in self.records])[:-1])
