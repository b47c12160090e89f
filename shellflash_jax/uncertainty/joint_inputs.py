"""A joint fit as a function of errors in its inputs.

An input that is named alone stands for that number of every shot. Shots in which it has the same value share
one measurement of it, and so one error. "thickness[1]" is that of shot 1 alone.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
from jaxtyping import ArrayLike

from ..errors import FlashError
from ..fitting.dispatch import Estimator
from ..fitting.joint_problem import DEFAULT_SHARED, check_shots
from ..fitting.problem import DEFAULT_FREE
from ..physics import paths
from ..physics.thermogram import Thermogram
from ..runtime.arrays import constant, is_traced
from .correlations import Correlations
from .inputs import PRIOR, AbstractMeasurement, Source, arguments_of, priors_in, shifted, source_in
from .propagation import Input

# These options are of the whole fit, and all others of each shot.
_OF_ALL = ("shared", "free", "noise")


def is_joint(curve: Any, geometry: Any, pulse: Any) -> bool:
    """Whether a call gives a list of shots, in place of one curve with its sample and pulse."""
    return isinstance(curve, list | tuple) and geometry is None and pulse is None


def _in_shot(source: Source, shot: int) -> tuple[str, ...]:
    return tuple(f"[{shot}].{path}" for path in source.paths)


def _name_and_shots(name: str, count: int) -> tuple[str, Sequence[int]]:
    bare, _, index = name.removesuffix("]").rpartition("[")
    if not (name.endswith("]") and index.isdigit()):
        return name, range(count)
    if int(index) >= count:
        raise FlashError(f"{name!r} names no shot; they count from 0 to {count - 1}.")
    return bare, [int(index)]


class JointMeasurement(AbstractMeasurement):
    """`arguments` are each shot's, and `options` those of the whole fit."""

    _curves: list[Thermogram]
    options: dict[str, Any]

    def __init__(
        self,
        estimator: Estimator,
        shots: Sequence[Sequence[Any]],
        inputs: Mapping[str, ArrayLike] | None,
        options: Mapping[str, Any],
        correlations: Correlations | None,
    ) -> None:
        check_shots(shots)
        inputs = inputs or {}
        bare_names = dict.fromkeys(_name_and_shots(name, len(shots))[0] for name in inputs)
        of_each = {name: value for name, value in options.items() if name not in _OF_ALL}
        self.estimator = estimator
        self._curves = [shot[0] for shot in shots]
        self.options = {name: value for name, value in options.items() if name in _OF_ALL}
        self.arguments = [
            arguments_of(estimator, geometry, pulse, of_each | dict(*own), bare_names)
            for _, geometry, pulse, *own in shots
        ]
        found = [(source, inputs[name]) for name in inputs for source in self._sources_of(name, bare_names)]
        found += self._priors()
        self._set_inputs([source for source, _ in found], [deviation for _, deviation in found], correlations)

    @property
    def curves(self) -> list[Thermogram]:
        return self._curves

    @property
    def signal(self) -> list[Any]:
        return [curve.signal for curve in self.curves]

    def told(self, noise: Any) -> Self:
        return eqx.tree_at(lambda one: one.options, self, self.options | {"noise": noise})

    def _sources_of(self, name: str, bare_names: Mapping) -> list[Source]:
        bare, shots = _name_and_shots(name, len(self.curves))
        by_value: dict[Any, list[str]] = defaultdict(list)
        for shot in shots:
            source = source_in(self.arguments[shot], bare, bare_names)
            values = constant(paths.get_all(self.arguments[shot], source.paths))
            if len(shots) > 1 and is_traced(values):
                raise FlashError(
                    f"Under jit, the shots that share {name} cannot be told; name each, as {name}[0]."
                )
            by_value[tuple(map(float, values)) if len(shots) > 1 else None] += _in_shot(source, shot)
        if len(by_value) == 1:
            return [Source(Input(name), tuple(*by_value.values()), source.sign)]
        return [
            Source(Input(name, part=part), tuple(own), source.sign)
            for part, own in enumerate(by_value.values())
        ]

    def _priors(self) -> list[tuple[Source, Any]]:
        """One on a shared parameter counts once, and one on a free parameter for each shot."""
        own = set(self.options.get("free", DEFAULT_FREE)) - set(self.options.get("shared", DEFAULT_SHARED))
        found = []
        for shot, arguments in enumerate(self.arguments):
            for name, (_, width) in priors_in(arguments).items():
                if name in own or shot == 0:
                    source = Input(name, PRIOR, shot if name in own else None)
                    found.append((Source(source, (f"[{shot}].priors.{name}[0]",)), width))
        return found

    def __call__(self, signal: Sequence[Any], errors: Sequence[Any] = ()) -> Any:
        shots = []
        for curve, own_signal, arguments in zip(
            self.curves, signal, self.moved_arguments(errors), strict=True
        ):
            own = dict(arguments)
            moved = shifted(curve, own_signal, own.pop("flash_time"))
            shots.append((moved, own.pop("geometry"), own.pop("pulse"), own))
        return self.estimator(shots, priors=shots[0][3].get("priors"), **self.options)
