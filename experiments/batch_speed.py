"""`fit_batch` against SciPy on 10,000 simulated curves, from NumPy input to results with uncertainties."""

import functools

import jax
import numpy as np
from _common import THICKNESS, baseline_seconds, describe_machine, timed
from cases import ALPHA, PULSE, SLAB, TIMES, TWO

import shellflash_jax as sf

CURVES = 10_000


def simulated(thickness: np.ndarray, times: np.ndarray, biot: float, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    diffusivity = ALPHA * 2 ** rng.uniform(-0.5, 0.5, CURVES)

    def one(arguments: tuple) -> jax.Array:
        diffusivity, thickness, times = arguments
        return sf.simulate(sf.FlashModel(sf.Slab(thickness), PULSE, diffusivity, 1.45, biot), times)

    clean = jax.lax.map(one, (diffusivity, thickness, times), batch_size=100)
    return np.asarray(clean) + 0.02 * rng.standard_normal(times.shape)


describe_machine()
shared_times, one_thickness = np.tile(TIMES, (CURVES, 1)), np.full(CURVES, THICKNESS)
stretch = np.random.default_rng(0).uniform(0.9, 1.1, (2, CURVES))
own_times, own_thickness = shared_times * stretch[0][:, None], one_thickness * stretch[1]
plain, lossy = simulated(one_thickness, shared_times, 0, 1), simulated(one_thickness, shared_times, 0.1, 2)
varied = simulated(own_thickness, own_times, 0, 3)

baseline = baseline_seconds(TIMES, plain[:100]) * CURVES
reading = timed(plain.sum, 21)[1]
print(f"SciPy baseline {CURVES / baseline:.0f} fits/s; NumPy sums the array in {1e3 * reading:.1f} ms")
jobs = {
    "shared times, 2 free": lambda: sf.fit_batch(sf.Thermogram(TIMES, plain), SLAB, PULSE, free=TWO),
    "shared times, 4 free": lambda: sf.fit_batch(sf.Thermogram(TIMES, lossy), SLAB, PULSE),
    "own times and thickness, 2 free": lambda: sf.fit_batch(
        sf.Thermogram(own_times, varied), sf.Slab(own_thickness), PULSE, free=TWO
    ),
    "integral, noise from the data": lambda: sf.integral_estimate(sf.Thermogram(TIMES, plain), SLAB, PULSE),
    "integral, noise given": lambda: sf.integral_estimate(
        sf.Thermogram(TIMES, plain), SLAB, PULSE, noise=0.02
    ),
}
for name, job in jobs.items():
    first, seconds = timed(job, 3 if "own" in name else 7)
    print(
        f"{name:32} {CURVES / seconds:9,.0f} curves/s {baseline / seconds:6.1f} x baseline "
        f"{seconds / reading:7.1f} x the sum   compile {first - seconds:4.1f} s   ok {np.mean(job().ok):.2%}"
    )

on_device = jax.device_put(plain)
others = {
    "JAX's sum, from NumPy input": (jax.numpy.sum, plain),
    "integral under jit, on the device, noise given": (
        lambda signals: sf.integral_estimate(sf.Thermogram(TIMES, signals), SLAB, PULSE, noise=0.02),
        on_device,
    ),
}
for name, (function, argument) in others.items():
    print(f"{name:48} {timed(functools.partial(jax.jit(function), argument))[1] / reading:5.1f} x the sum")
