"""Run this on a machine with a GPU: it sets results and speed beside the CPU's, and fails if
results differ.
"""

import sys
from collections.abc import Callable

import jax
import numpy as np
from _common import describe_machine, timed

import shellflash_jax as sf

TIMES = np.linspace(0, 0.1, 1001)


def jobs() -> dict[str, Callable[[], object]]:
    slab, pulse = sf.Slab(2e-3), sf.ExponentialPulse(1e-3)

    def model(diffusivity: float) -> sf.FlashModel:
        return sf.FlashModel(slab, pulse, diffusivity, biot=0.1, response_time=5e-4)

    clean = np.asarray(sf.simulate(model(9e-5), TIMES))
    signals = clean + 0.01 * np.random.default_rng(0).standard_normal((20_000, len(TIMES)))
    gradient = jax.jit(jax.grad(lambda factor: sf.simulate(model(9e-5 * factor), TIMES).mean()))
    return {
        "simulate": lambda: sf.simulate(model(9e-5), TIMES),
        "its gradient": lambda: gradient(1.0),
        "finite volumes": lambda: sf.simulate(model(9e-5), TIMES, solver=sf.FiniteVolume(101)),
        "bound": lambda: sf.cramer_rao_bound(model(9e-5), TIMES, 0.01),
        "fit": lambda: sf.fit(sf.Thermogram(TIMES, signals[0]), slab, pulse).value,
        "batch of 20,000": lambda: sf.fit_batch(sf.Thermogram(TIMES, signals), slab, pulse).value,
    }


describe_machine()
if jax.default_backend() == "cpu":
    print("JAX sees no GPU here, so the CPU is set beside itself.")
agree = True
for x64, tolerance in ((True, 1e-6), (False, 2e-3)):
    found = []
    for device in (jax.devices("cpu")[0], jax.devices()[0]):
        with jax.enable_x64(x64), jax.default_device(device):
            found.append({name: (np.asarray(job()), timed(job, 3)[1]) for name, job in jobs().items()})
    for name, (expected, slow) in found[0].items():
        result, quick = found[1][name]
        apart = np.abs(result - expected).max() / np.abs(expected).max()
        agree &= bool(apart < tolerance)
        print(
            f"float{64 if x64 else 32} {name:16} differs by {apart:.0e}, "
            f"{slow / quick:6.2f} times the CPU's speed"
        )
sys.exit(not agree)
