"""`fit_joint` on simulated slabs of 1, 2 and 4 mm with an unknown lag and delay, and its cost by shots."""

import tracemalloc

import numpy as np
from _common import describe_machine, timed
from instrument_shots import PEAK_TIME, exact

import shellflash_jax as sf

DIFFUSIVITY, RIG, DRAWS = 40e-6, {"response_time": 5e-3, "shift": 1e-3}, 1000
SHARED, rng = ("diffusivity", *RIG), np.random.default_rng(0)
clean = []
for thickness in (1e-3, 2e-3, 4e-3):
    times = np.linspace(-1, 12, 1000) * (0.139 * thickness**2 / DIFFUSIVITY + RIG["response_time"])
    clean.append((times, exact(times, DIFFUSIVITY, 0.05, thickness=thickness, **RIG), sf.Slab(thickness)))


def shots(count: int) -> list:
    return [
        (sf.Thermogram(times, rise + rng.normal(0, 0.01, len(times))), slab, sf.ExponentialPulse(PEAK_TIME))
        for times, rise, slab in (clean * count)[:count]
    ]


describe_machine()
fits = [sf.fit_joint(shots(3), shared=SHARED) for _ in range(DRAWS)]
values, uncertainties = np.array([[one.value, one.uncertainty] for one in fits]).T / DIFFUSIVITY
print(
    f"ok {np.mean([one.ok for one in fits]):.1%}, median uncertainty {np.median(uncertainties):.3%}, "
    f"scatter {values.std():.3%}, covered {np.mean(abs(values - 1) < 1.96 * uncertainties):.1%}"
)
for count in (20, 200):
    many = shots(count)
    seconds = timed(lambda many=many: sf.fit_joint(many, shared=SHARED), 3)[1]
    tracemalloc.start()
    sf.fit_joint(many, shared=SHARED)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"{count} shots: {1e3 * seconds / count:.0f} ms and {peak / count / 1e6:.2f} MB a shot")
