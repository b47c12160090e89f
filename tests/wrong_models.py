"""Simulated slabs with a fault that a plain fit is not told of, and right ones in slow noise.

They come from the Talbot inversion of `instrument_shots.py`, which shares no code with the package.
"""

import numpy as np
from instrument_shots import PEAK_TIME, THICKNESS, _talbot
from scipy import signal as filters
from sweep import between

import shellflash_jax as sf

FAULTS = ("lag", "delay", "longer pulse", "bent detector", "slow path")
# A noise's correlation from sample to sample, and the share of its variance that has it.
NOISES = {"white": (0, 1), "ρ = 0.9": (0.9, 1), "ρ = 0.98": (0.98, 1), "a tenth at ρ = 0.98": (0.98, 0.1)}
# The watched depth, in thicknesses.
PLACES = {"rear": 1.0, "probe": 0.4, "front": 0.0}
PULSE = sf.ExponentialPulse(PEAK_TIME)
# Of a sample of 10 mm²/s. The others are up to twice as slow or as fast.
HALF_RISE = 0.1388 * THICKNESS**2 / 1e-5
TIMES = np.linspace(-1, 12, 1000) * HALF_RISE


def slab_at(place):
    where = {"rear": {}, "probe": {"probe": PLACES["probe"] * THICKNESS}, "front": {"face": "front"}}
    return sf.Slab(THICKNESS, **where[place])


def rise(place, diffusivity, biot, fault=None, size=0.0):
    """`size` runs from 0 to 1, from a slight fault to a gross one."""
    scale = THICKNESS**2 / diffusivity
    depth = PLACES[place]
    time = 0.1388 * scale * 0.05 * 20**size
    peak_time = PEAK_TIME + time / 2 * (fault == "longer pulse")

    def transform(s):
        q = np.sqrt(s * scale)
        waves = (q + biot) * np.exp(-q * depth) + (q - biot) * np.exp(-q * (2 - depth))
        wall = scale * waves / ((q + biot) ** 2 - (q - biot) ** 2 * np.exp(-2 * q))
        share = {"lag": 1, "slow path": 0.1 + 0.5 * size}.get(fault, 0)
        lag = time if fault == "lag" else 0.1388 * scale
        return wall * (1 - share + share / (1 + s * lag)) / (1 + s * peak_time) ** 2

    level = _talbot(transform, TIMES - time * (fault == "delay"))
    return level * (1 + (0.1 + 0.35 * size) * level * (fault == "bent detector"))


def noise(kind, rng):
    rho, share = NOISES[kind]
    shocks = rng.standard_normal(len(TIMES))
    shocks[0] /= np.sqrt(1 - rho**2)
    slow = filters.lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks)
    return np.sqrt(share) * slow + np.sqrt(1 - share) * rng.standard_normal(len(TIMES))


def right_curves(place, kind, count, seed=0):
    rng = np.random.default_rng(seed)
    signals = []
    for _ in range(count):
        clean = rise(place, between(rng, 5e-6, 2e-5), between(rng, 0.005, 0.5))
        signals.append(clean + between(rng, 0.001, 0.03) * noise(kind, rng))
    return sf.Thermogram(TIMES, np.array(signals))


def wrong_curves(place, count, seed=0, **options):
    """Those of so many on which `fit` is over 10 % off and misses by ten deviations, and its statuses."""
    rng = np.random.default_rng(seed)
    signals, statuses = [], []
    for number in range(count):
        truth, sigma = between(rng, 5e-6, 2e-5), between(rng, 3e-4, 0.01)
        clean = rise(place, truth, between(rng, 0.005, 0.5), FAULTS[number % len(FAULTS)], rng.uniform())
        signal = clean + sigma * noise("white", rng)
        found = sf.fit(sf.Thermogram(TIMES, signal), slab_at(place), PULSE, **options)
        if abs(found.value / truth - 1) > 0.1 and np.linalg.norm(clean - found.fitted) > 10 * sigma:
            signals.append(signal)
            statuses.append(int(found.status))
    return sf.Thermogram(TIMES, np.array(signals)), np.array(statuses)
