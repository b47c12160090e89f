"""The first simulation of a graded wall of many layers, against the first fit of a slab.

Nothing is cached.
"""

import numpy as np
from _common import describe_machine, timed
from cases import ALPHA, PULSE, SLAB, TIMES

import shellflash_jax as sf

describe_machine()
rise = 1 - 2 * np.exp(-TIMES / 0.006) + np.exp(-TIMES / 0.003)
first_fit = timed(lambda: sf.fit(sf.Thermogram(TIMES, rise), SLAB, PULSE), 1)[0]
exact = sf.simulate(sf.FlashModel(SLAB, PULSE, ALPHA), TIMES)
for count in (30, 50):
    layers = [sf.Layer(2e-3 / count, diffusivity=ALPHA, volumetric_heat_capacity=2.4e6)] * count
    model = sf.FlashModel(sf.LayeredWall(layers), PULSE)
    first, later = timed(lambda model=model: sf.simulate(model, TIMES), 3)
    error = abs(sf.simulate(model, TIMES) - exact).max()
    print(
        f"{count} layers: {first / first_fit:.1f} first fits, then {1e3 * later:.0f} ms; "
        f"off the slab by {error:.0e}"
    )
