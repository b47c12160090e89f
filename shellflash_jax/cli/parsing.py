"""Flags, as text with units, turned into settings in SI."""

import os
import re
import unicodedata
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ..analysis.settings import Property, Settings
from ..errors import FlashError
from ..physics.pulse import (
    AbstractPulse,
    ExponentialPulse,
    InstantPulse,
    RectangularPulse,
    TrapezoidalPulse,
    TriangularPulse,
)
from ..readers.files import read_pulse
from ..readers.sample import read_sample
from ..readers.shot import ReadOptions
from ..readers.units import ZERO_CELSIUS, quantity, uncertain_quantity
from ..readers.values import single_number

_LENGTHS = ("thickness", "inner_radius", "outer_radius", "diameter")
_UNCHANGED = (
    "shape",
    "direction",
    "loss",
    "accept",
    "reject",
    "temperature_tolerance",
    "rank_models",
    "instrument",
    "face",
    "curve",
    "reference",
)
_READING = ("time_unit", "column", "decimal", "encoding", "trigger_column", "pulse_column")
_VALUE_KINDS = {
    "diffusivity": "diffusivity",
    "contact_resistance": "contact resistance",
    **dict.fromkeys(("shift", "response_time", "slow_time", "highpass_time"), "time"),
    "penetration": "length",
}
# Each pulse's class, the names of its times, and how many of them are required.
_PULSES: dict[str, tuple[Any, tuple[str, ...], int]] = {
    "instant": (InstantPulse, (), 0),
    "exponential": (ExponentialPulse, ("peak_time",), 1),
    "rectangular": (RectangularPulse, ("width",), 1),
    "triangular": (TriangularPulse, ("width", "peak_time"), 1),
    "trapezoidal": (TrapezoidalPulse, ("width", "rise_time", "fall_time"), 2),
}


def _listed(text: str) -> tuple[str, ...]:
    return tuple(part.strip() for part in text.split(",") if part.strip())


def _kelvin(text: str) -> float:
    plain = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    if not (parts := re.fullmatch(r"(.*?)\s*(?:°|o|deg)?\s*([CK])", plain, re.IGNORECASE)):
        raise FlashError(f"--temperature: {text!r} lacks a unit; write it like 25C or 298K.")
    if re.fullmatch(r"[-+]?[1-9]\d?,\d{3}", parts[1]):
        raise FlashError(
            f"--temperature: the comma in {text!r} may be a decimal mark or a thousands separator; "
            "write it like 1000C or 25.5C."
        )
    return single_number(parts[1], "--temperature") + ZERO_CELSIUS * (parts[2] in "Cc")


def is_path(text: str) -> bool:
    return os.path.isfile(text) or not re.match(r"\s*[-+]?\.?\d", text)  # noqa: PTH113  (Path raises on a long name)


def _property(text: str, kind: str) -> Property:
    if is_path(text):
        return Path(text)
    return uncertain_quantity(text, kind, f"--{kind.replace(' ', '-')}")


class ParsedFlags:
    """`settings`, and the `files` that went into them."""

    def __init__(self, flags: SimpleNamespace) -> None:
        given = {name: value for name, value in vars(flags).items() if value is not None}
        self.files: list[Path] = []
        self._inputs: dict[str, float] = {}
        fields = {name: given[name] for name in (*_UNCHANGED, *_READING) if name in given}
        reading = ReadOptions(**{name: given.get(name) for name in _READING})
        parsers: dict[str, Any] = {
            **{name: lambda text, name=name: self._uncertain(text, "length", name) for name in _LENGTHS},
            **{name: lambda text, name=name: self._circle(text, name) for name in ("spot", "view")},
            "reference_thickness": lambda text: uncertain_quantity(text, "length", "--reference-thickness"),
            "reference_density": lambda text: _property(text, "density"),
            "reference_specific_heat": lambda text: _property(text, "specific heat"),
            **dict.fromkeys(("expansion", "reference_expansion"), lambda text: _property(text, "expansion")),
            "energy_ratio": lambda text: uncertain_quantity(text, "number", "--energy-ratio"),
            "flash_time": lambda text: (
                "auto" if text.casefold() == "auto" else self._uncertain(text, "time", "flash_time")
            ),
            "interval": lambda text: quantity(text, "time", "--interval"),
            "pulse": lambda text: self._pulse(text, reading),
            "free": _listed,
            "skip": _listed,
            "effects": _listed,
            "values": lambda assignments: dict(map(self._value, assignments)),
            "window": lambda text: tuple(quantity(part, "time", "--window") for part in _listed(text)),
            "hum": lambda text: tuple(quantity(part, "frequency", "--hum") for part in _listed(text)),
            "temperature": _kelvin,
            "density": lambda text: _property(text, "density"),
            "specific_heat": lambda text: _property(text, "specific heat"),
        }
        fields |= {name: parse(given[name]) for name, parse in parsers.items() if name in given}
        self._from_file: dict[str, float] = {}
        if "sample" in given:
            fields["geometry"], self._from_file = read_sample(given["sample"])
            self._inputs |= self._from_file
            self.files.append(given["sample"])
        self.settings = Settings(**fields, inputs=self._inputs)
        self.files += self.settings.files

    def _uncertain(self, text: str, kind: str, name: str) -> float:
        value, deviation = uncertain_quantity(text, kind, "--" + re.split(r"[.[]", name)[0].replace("_", "-"))
        if deviation:
            self._inputs[name] = deviation
        return value

    def _circle(self, text: str, name: str) -> float | tuple[float, ...]:
        if len(parts := re.split(r"(?<=[^\W\d]|%)\s*,", text)) != 2:
            return self._uncertain(text, "length", name)
        return tuple(self._uncertain(part, "length", f"{name}[{place}]") for place, part in enumerate(parts))

    def _value(self, assignment: str) -> tuple[str, float]:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise FlashError(f"--value: {assignment!r} lacks a value; write it like biot=0.1.")
        value, deviation = uncertain_quantity(text, _VALUE_KINDS.get(name, "number"), name)
        if deviation:
            self._inputs[name] = deviation
        return name, value

    def _pulse(self, text: str, reading: ReadOptions) -> AbstractPulse:
        shape, _, times = text.partition(":")
        if shape.lower() not in _PULSES:
            if not Path(text).is_file():
                raise FlashError(
                    f"--pulse: {text!r} is no file and no shape; give one of {', '.join(_PULSES)}."
                )
            self.files.append(Path(text))
            return read_pulse(Path(text), reading)
        (kind, names, required), parts = _PULSES[shape.lower()], _listed(times.replace(":", ","))
        if not required <= len(parts) <= len(names):
            example = ",".join(["2ms", "0.5ms", "0.5ms"][: len(names)])
            takes, like = " and ".join(names) or "no time", f"{shape}:{example}".rstrip(":")
            raise FlashError(f"--pulse: {shape} takes {takes}; write it like {like}.")
        return kind(
            *(
                self._uncertain(part, "time", f"pulse.{name}")
                for name, part in zip(names, parts, strict=False)
            )
        )

    def refuse_uncertainties(self, command: str) -> None:
        """Those in a sample file are left unused, so that one file serves every command."""
        if stray := [name for name in self.settings.inputs if name not in self._from_file]:
            raise FlashError(f"{command} takes no uncertainty for {stray[0]}; drop the +- part.")
