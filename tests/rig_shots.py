"""Simulated shots of slabs through one rig, whose detector lags and whose flash is late."""

import numpy as np
from instrument_shots import exact

import shellflash_jax as sf

PULSE, RIG = sf.ExponentialPulse(2e-4), {"response_time": 5e-3, "shift": 1e-3}
SHARED, SETUP = ("diffusivity", *RIG), "--thickness 2mm --pulse exponential:0.2ms"


def measured(thickness=2e-3, diffusivity=4e-5, noise=0.01, seed=0, samples=800, amplitude=1.0, rig=RIG):
    times = np.linspace(-1, 12, samples) * (0.139 * thickness**2 / diffusivity + 5e-3)
    rise = exact(times, diffusivity, 0.05, thickness=thickness, **rig)
    return sf.Thermogram(
        times, amplitude * (rise + noise * np.random.default_rng(seed).standard_normal(samples))
    )


def three(noises=(0.01, 0.01, 0.01), **options):
    sizes = enumerate(zip((1e-3, 2e-3, 4e-3), noises, strict=True))
    return [
        (measured(size, noise=noise, seed=at, samples=700 + 50 * at, **options), sf.Slab(size), PULSE)
        for at, (size, noise) in sizes
    ]
