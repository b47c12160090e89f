"""Which shots are repeats: those of one sample at one temperature."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from ...readers.shots.shot import Shot
from ..settings import Settings

# Temperatures that were converted from °C differ by rounding.
_ROUNDING = 1e-9
# Two measurements of one size agree to this share. A sample that was ground down differs by more.
_REMEASURED = 0.02


class Group(NamedTuple):
    """The name of a sample, and the numbers of its shots at one temperature."""

    sample: str
    numbers: list[int]


def is_same_temperature(first: float | None, second: float | None, tolerance: float) -> bool:
    if first is None or second is None:
        return first is second
    return abs(first - second) <= tolerance + _ROUNDING


def _by_temperature(shots: Mapping[int, Shot], tolerance: float) -> Iterator[list[int]]:
    """A group spans no more than the tolerance, so that a slow ramp does not chain into one."""
    group: list[int] = []
    for number in sorted(shots, key=lambda number: shots[number].temperature or 0):
        if group and not is_same_temperature(
            shots[number].temperature, shots[group[0]].temperature, tolerance
        ):
            yield group
            group = []
        group.append(number)
    yield group


def _is_same_size(first: Any, second: Any) -> bool:
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=_REMEASURED)
    return first == second


def _key_of_named(name: str, sizes: tuple, known: Iterable[tuple]) -> tuple:
    """That of an earlier shot of this sample, though it was measured again or typed in another case."""
    for key in known:
        folder, material, thickness, its_sizes = key
        is_named_so = folder is thickness is None and (material or "").casefold() == name.casefold()
        if is_named_so and all(map(_is_same_size, sizes, its_sizes)):
            return key
    return None, name, None, sizes


def groups_of(shots: Mapping[int, Shot], settings: Mapping[int, Settings], tolerance: float) -> list[Group]:
    """Shots of one folder, material and size are of one sample."""
    samples: dict[tuple, dict[int, Shot]] = defaultdict(dict)
    for number, shot in shots.items():
        own = settings[number]
        folder = shot.sources[0].resolve().parent if shot.sources else None
        thickness = shot.thickness if shot.cold_thickness is None else shot.cold_thickness
        if own.shots is not None and own.thickness is not None:
            thickness = own.thickness
        material = ", ".join(filter(None, [shot.material, shot._kind])) or None
        key = folder, material, thickness, own.sample_key
        if "sample" in shot.origins:  # a list of shots has named it
            key = _key_of_named(str(shot.material), own.sample_key, samples)
        samples[key][number] = shot
    groups = []
    for (folder, material, thickness, _), members in samples.items():
        parts = [folder and folder.name, material, thickness and f"{1e3 * thickness:g} mm"]
        sample = ", ".join(str(part) for part in parts if part)
        groups += [Group(sample, numbers) for numbers in _by_temperature(members, tolerance)]
    return groups
