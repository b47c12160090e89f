"""How often ±1.96 standard uncertainties hold the truth, in 2,000 simulated shots of the paper's slab."""

import jax
import numpy as np
from _common import describe_machine
from cases import ALPHA, PULSE, SLAB, TIMES, shot
from instrument_shots import scores

import shellflash_jax as sf

describe_machine()
NOISES = {
    "white": sf.Noise(0.02),
    "AR(1), ρ = 0.9": sf.Noise(0.02, 0.9),
    "white, and 10 % at ρ = 0.98": sf.Noise(0.02, [0, 0.98], shares=[0.9, 0.1]),
}
METHODS = {
    "fit, Biot 0": (sf.fit, 0.0),
    "fit, Biot 0.1": (sf.fit, 0.1),
    "transform, Biot 0.1": (sf.transform_estimate, 0.1),
    "integral, Biot 0": (sf.integral_estimate, 0.0),
}
for label, noise in NOISES.items():
    draws = jax.vmap(lambda key, noise=noise: noise.sample(key, len(TIMES)))(
        jax.random.split(jax.random.key(0), 2000)
    )
    print(label)
    for name, (method, biot) in METHODS.items():
        found = method(
            sf.Thermogram(TIMES, shot(amplitude=1.45, biot=biot).signal + np.asarray(draws)), SLAB, PULSE
        )
        print(f"  {name:22} {np.mean(np.abs(found.diffusivity - ALPHA) < 1.96 * found.uncertainty):.1%}")
    rise = shot(amplitude=1.45, biot=0.1).signal
    shots = [sf.Shot(curve=sf.Thermogram(TIMES, rise + draw)) for draw in np.asarray(draws)[:200]]
    results = [sf.analyze(one, geometry=SLAB, pulse=PULSE).shots[0] for one in shots]
    ok, covered, _, width = scores(results, [ALPHA] * len(shots))
    print(f"  {'analyze, Biot 0.1':22} {covered:.1%} of the {ok:.1%} ok in 200, uncertainty {width:.2%}")
