"""`shellflash simulate`."""

import re
from pathlib import Path

import numpy as np

from ..errors import FlashError
from ..physics.model import FlashModel
from ..physics.pulse import InstantPulse
from ..physics.thermogram import MAX_SAMPLES
from ..readers.units import quantity
from ..report.saving import save
from ..runtime.arrays import on_host
from ..solvers.simulate import simulate
from .call import Call

_MEAN_TIMES_IN_A_RECORD = 12
_HEADING, _DIGITS = "time_s,signal", 12
_TELLING_CHARACTERS = 100_000
_HOW_TO_GIVE = {
    "diffusivity": "--diffusivity 91.8mm2/s",
    "contact_resistance": "--value contact_resistance=20mm2K/W",
}


def _model(call: Call) -> FlashModel:
    flags = call.flags
    settings = call.settings
    geometry = settings.geometry_for(None)
    values = settings.known_values
    if flags.diffusivity:
        values["diffusivity"] = quantity(flags.diffusivity, "diffusivity", "--diffusivity")
    if flags.biot is not None:
        values["biot"] = flags.biot
    if geometry.unknown not in values:
        raise FlashError(
            f"The {geometry.unknown} is not known; give it like {_HOW_TO_GIVE[str(geometry.unknown)]}."
        )
    return FlashModel(geometry, settings.pulse or InstantPulse(), **values)  # type: ignore[arg-type]


def _duration(text: str | None, model: FlashModel) -> float:
    """Heat that must travel along a plate, to or from a ring, comes later than through it."""
    if text is None:
        crossing = model.geometry.lateral_crossing(**model.lateral_options)
        mean_time = model.wall.lag * (1 + crossing) + model.delay
        return float(f"{_MEAN_TIMES_IN_A_RECORD * float(mean_time):.2g}")
    duration = quantity(text, "time", "--duration")
    if duration <= 0:
        raise FlashError("--duration must be above zero; correct it.")
    return duration


def _is_simulated(path: Path) -> bool:
    """Whether this command wrote the file. It has the heading, starts at 0, and has numbers of 12 digits."""
    if not path.is_file():
        return False
    with path.open(encoding="ascii", errors="replace", newline="") as file:
        heading, *rows = file.read(_TELLING_CHARACTERS).split("\n")[:-1] or [""]
    if heading != _HEADING or not rows or not rows[0].startswith("0,"):
        return False
    signals = [row.partition(",")[2].partition("e")[0] for row in rows]
    return max(len(re.sub(r"\D", "", signal).lstrip("0")) for signal in signals) == _DIGITS


def run(call: Call) -> int:
    flags = call.flags
    call.refuse_uncertainties()
    if not 2 <= flags.samples <= MAX_SAMPLES:
        raise FlashError(f"--samples must lie from 2 to {MAX_SAMPLES:,}, not {flags.samples:,}.")
    if not 0 <= flags.noise < np.inf or flags.seed < 0:
        raise FlashError("--noise and --seed must be finite and not negative; correct them.")

    model = _model(call)
    times = np.linspace(0, _duration(flags.duration, on_host(model)), flags.samples)
    noise = np.random.default_rng(flags.seed).normal(0, flags.noise, len(times))
    signal = np.asarray(simulate(model, times)) + noise
    rows = (f"{time:.{_DIGITS}g},{value:.{_DIGITS}g}\n" for time, value in zip(times, signal, strict=True))
    text = f"{_HEADING}\n" + "".join(rows)
    if flags.output:
        save(flags.output, text, call.files, is_own=_is_simulated(flags.output))
    else:
        print(text, end="")
    return 0
