"""What the experiments share: the paper's sample, timing, and the SciPy baseline."""

import os
import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.optimize import least_squares

import shellflash_jax as sf

jax.config.update("jax_enable_x64", True)

ALPHA = 222 / (2700 * 896)
THICKNESS, PEAK_TIME = 2e-3, 1e-3
TIMES = np.linspace(0, 0.1, 1001)
SLAB, PULSE = sf.Slab(THICKNESS), sf.ExponentialPulse(PEAK_TIME)
TWO_FREE = ("diffusivity", "amplitude")
# PULsE's sample data, which are not distributed with this project.
MEASURED = Path(os.environ.get("SHELLFLASH_MEASURED", Path(__file__).parents[2] / "shared" / "measured"))


def paper_models() -> dict[str, sf.FlashModel]:
    shapes = {"slab": lambda *_: SLAB, "cylinder": sf.CylindricalShell, "sphere": sf.SphericalShell}
    material = {"conductivity": 222, "density": 2700, "specific_heat": 896, "energy_density": 7000}
    return {
        f"{name} {direction}": sf.FlashModel.from_material(shape(1e-3, 3e-3, direction), PULSE, **material)
        for direction in ("outward", "inward")
        for name, shape in shapes.items()
    }


def describe_machine() -> None:
    print(f"{platform.machine()}, {os.cpu_count()} cores, JAX {jax.__version__} on {jax.devices()}")


def timed(call: Callable[[], Any], repeats: int = 7) -> tuple[float, float]:
    """Seconds for the first call, which compiles, and the median of those after it."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    return seconds[0], float(np.median(seconds[1:]))


def series(times: np.ndarray, diffusivity: float, thickness: float = THICKNESS) -> np.ndarray:
    """A slab's rise under the exponential pulse, from 24 terms of the exact series."""
    order = np.arange(24)
    rates = (order * np.pi / thickness) ** 2 * diffusivity
    weights = np.where(order, 2.0, 1.0) * (-1.0) ** order / (1 - rates * PEAK_TIME) ** 2
    tail = np.exp(-times / PEAK_TIME) * (weights.sum() + times * (weights @ (1 / PEAK_TIME - rates)))
    return np.exp(-np.outer(times, rates)) @ weights - tail


def baseline_fit(times: np.ndarray, signal: np.ndarray) -> float:
    """What a user would write: SciPy on the series, for α and amplitude, started from the half-rise time."""
    height = signal[-100:].mean()
    start = 0.1388 * THICKNESS**2 / (times[np.argmax(signal > height / 2)] - 2 * PEAK_TIME)
    found = least_squares(lambda p: p[1] * series(times, p[0] * 1e-6) - signal, [start * 1e6, height])
    return found.x[0] * 1e-6


def baseline_seconds(signals: np.ndarray) -> float:
    return timed(lambda: [baseline_fit(TIMES, signal) for signal in signals], 3)[1] / len(signals)
