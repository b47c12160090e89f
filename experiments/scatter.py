"""Scatter at σ = 0.02 K in the paper's six cases: predicted by Jacobians, and from 10,000 simulated draws."""

import itertools

import numpy as np
from _common import describe_machine
from cases import ALPHA, DIRECTIONS, PULSE, SHAPES, TIMES, TWO, paper_model

import shellflash_jax as sf

describe_machine()
noise = 0.02 * np.random.default_rng(0).standard_normal((10_000, len(TIMES)))
print("Relative standard deviation in %, predicted / drawn")
for direction, shape in itertools.product(DIRECTIONS, SHAPES):
    if (direction, shape) == ("inward", "slab"):  # the same as outward
        continue
    model = paper_model(shape, direction)
    clean = np.asarray(sf.simulate(model, TIMES))
    methods = {
        "integral, T∞ known": (sf.integral_estimate, {"amplitude": model.amplitude}),
        "integral, T∞ from the tail": (sf.integral_estimate, {}),
        "one step, 2 free": (sf.one_step_estimate, {"free": TWO}),
        "fit, 2 free": (sf.fit, {"free": TWO}),
        "transform, offset known": (sf.transform_estimate, {"offset": 0.0}),
    }
    bounds = [
        100 * sf.cramer_rao_bound(model, TIMES, 0.02, free=free) / ALPHA for free in (TWO, (*TWO, "biot"))
    ]
    print(f"{shape}, {direction}: the bound is {bounds[0]:.3f} with 2 free and {bounds[1]:.3f} with Biot too")
    for name, (method, options) in methods.items():
        predicted = method(
            sf.Thermogram(TIMES, clean), model.geometry, PULSE, noise=0.02, **options
        ).uncertainty
        drawn = (sf.fit_batch if method is sf.fit else method)(
            sf.Thermogram(TIMES, clean + noise), model.geometry, PULSE, **options
        )
        print(f"  {name:28} {100 * predicted / ALPHA:.3f} / {100 * np.nanstd(drawn.diffusivity) / ALPHA:.3f}")
