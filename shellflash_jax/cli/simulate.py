"""`shellflash simulate`."""

from types import SimpleNamespace

import numpy as np

from ..errors import FlashError
from ..physics.model import FlashModel
from ..physics.pulse import InstantPulse
from ..physics.thermogram import MAX_SAMPLES
from ..readers.units import quantity
from ..report.saving import save
from ..runtime.arrays import on_host
from ..solvers.simulate import simulate
from .parsing import ParsedFlags


def _lag(model: FlashModel) -> float:
    """Heat that must travel along a plate, to or from a ring, comes later than through it."""
    circles = [getattr(model.geometry, name, None) for name in ("spot", "view")]
    radii = [sum(circle) / 4 if isinstance(circle, tuple) else 0 for circle in circles]
    along = (radii[0] - radii[1]) ** 2 / (model.geometry.thickness**2 * (model.anisotropy or 1))
    return float(model.wall.lag * (1 + along) + model.delay)


def run(flags: SimpleNamespace) -> int:
    parsed = ParsedFlags(flags)
    parsed.refuse_uncertainties("simulate")
    if not 2 <= flags.samples <= MAX_SAMPLES:
        raise FlashError(f"--samples must lie from 2 to {MAX_SAMPLES:,}, not {flags.samples:,}.")
    if not 0 <= flags.noise < np.inf or flags.seed < 0:
        raise FlashError("--noise and --seed must be finite and not negative; correct them.")
    geometry, values = parsed.settings.geometry_for(None), parsed.settings.known_values
    if flags.diffusivity:
        values["diffusivity"] = quantity(flags.diffusivity, "diffusivity", "--diffusivity")
    if flags.biot is not None:
        values["biot"] = flags.biot
    if geometry.unknown not in values:
        cure = (
            "--diffusivity 91.8mm2/s"
            if geometry.unknown == "diffusivity"
            else "--value contact_resistance=20mm2K/W"
        )
        raise FlashError(f"The {geometry.unknown} is not known; give it like {cure}.")
    model = FlashModel(geometry, parsed.settings.pulse or InstantPulse(), **values)  # type: ignore[arg-type]

    duration = float(f"{12 * _lag(on_host(model)):.2g}")
    if flags.duration and (duration := quantity(flags.duration, "time", "--duration")) <= 0:
        raise FlashError("--duration must be above zero; correct it.")
    times = np.linspace(0, duration, flags.samples)
    noise = np.random.default_rng(flags.seed).normal(0, flags.noise, len(times))
    signal = np.asarray(simulate(model, times)) + noise
    text = "time_s,signal\n" + "".join(
        f"{time:.12g},{value:.12g}\n" for time, value in zip(times, signal, strict=True)
    )
    if flags.output:
        save(flags.output, text, parsed.files)
    else:
        print(text, end="")
    return 0
