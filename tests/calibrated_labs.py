"""Simulated labs that calibrate on a reference, and then measure samples of quite other speeds."""

import numpy as np
from instrument_shots import THICKNESS, as_shot, exact

import shellflash_jax as sf

DOUBT = 0.003
# Each is of an ordinary size on the reference. Times are in its half-rise times.
FAULTS = {
    "none": {},
    "lag": {"response_time": 0.13},
    "lag and delay": {"response_time": 0.2, "shift": 0.04},
    "slow path": {"slow_share": 0.15, "slow_time": 1.2},
    "curvature": {"curvature": -0.05},
    "high pass": {"highpass_time": 40.0},
}


def half_rise(diffusivity):
    return 0.139 * THICKNESS**2 / diffusivity


def rig_for(fault, reference):
    unitless = ("slow_share", "curvature")
    return {
        name: size if name in unitless else size * half_rise(reference)
        for name, size in FAULTS[fault].items()
    }


def measured(diffusivity, rig, noise, rng, amplitude=1.0):
    delay = rig.get("response_time", 0) + rig.get("shift", 0)
    times = np.linspace(-1, 12, 1000) * (half_rise(diffusivity) + delay)
    rise = exact(times, diffusivity, 0.05, **rig) + rng.normal(0, noise, len(times))
    return as_shot(times, amplitude * rise)


def calibrated(reference, rig, rng):
    actual = reference * rng.normal(1, DOUBT)
    shots = [measured(actual, rig, 0.002, rng) for _ in range(3)]
    return sf.calibrate(shots, diffusivity=(reference, DOUBT * reference))


def is_covered(result, truth):
    low, high = result.budget.interval
    return low < truth < high
