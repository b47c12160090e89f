"""What the experiments share: double precision, the tests' cases, timing, and the SciPy baseline."""

import os
import platform
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.optimize import least_squares

jax.config.update("jax_enable_x64", True)
sys.path.append(str(Path(__file__).parents[1] / "tests"))

THICKNESS, PEAK_TIME = 2e-3, 1e-3


def describe_machine() -> None:
    print(f"{platform.machine()}, {os.cpu_count()} cores, JAX {jax.__version__} on {jax.devices()}")


def timed(call: Callable[[], Any], repeats: int = 7) -> tuple[float, float]:
    """Seconds for the first call, which compiles, and the median of those after it."""
    seconds = []
    for _ in range(repeats + 1):
        begin = time.perf_counter()
        jax.block_until_ready(call())
        seconds.append(time.perf_counter() - begin)
    return seconds[0], float(np.median(seconds[1:]))


def series(times: np.ndarray, diffusivity: float) -> np.ndarray:
    """The paper's slab under its exponential pulse, from 24 terms of the exact series."""
    order = np.arange(24)
    rates = (order * np.pi / THICKNESS) ** 2 * diffusivity
    weights = np.where(order, 2.0, 1.0) * (-1.0) ** order / (1 - rates * PEAK_TIME) ** 2
    tail = np.exp(-times / PEAK_TIME) * (weights.sum() + times * (weights @ (1 / PEAK_TIME - rates)))
    return np.exp(-np.outer(times, rates)) @ weights - tail


def baseline_fit(times: np.ndarray, signal: np.ndarray) -> float:
    """What a user would write: SciPy on the series, for α and amplitude, started from the half-rise time."""
    height = signal[-100:].mean()
    guess = 0.1388 * THICKNESS**2 / (times[np.argmax(signal > height / 2)] - 2 * PEAK_TIME)
    found = least_squares(lambda p: p[1] * series(times, p[0] * 1e-6) - signal, [guess * 1e6, height])
    return found.x[0] * 1e-6


def baseline_seconds(times: np.ndarray, signals: np.ndarray) -> float:
    return timed(lambda: [baseline_fit(times, signal) for signal in signals], 3)[1] / len(signals)
