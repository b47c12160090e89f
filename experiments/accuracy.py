"""Errors without noise: the solvers on the exact curves, the paper's Table 1, and the estimators."""

import jax
import numpy as np
from _common import describe_machine
from cases import ALPHA, CASES, DIRECTIONS, PULSE, SHAPES, TIMES, paper_model, reference, shell, shot

import shellflash_jax as sf

describe_machine()
print("Largest error on each exact curve: Modal and FiniteVolume in float64, then in float32")
for name, case in CASES.items():
    errors = []
    for double in (True, False):
        with jax.enable_x64(double):
            model, exact = reference(name)
            for solver in [sf.Modal(), sf.FiniteVolume()][: 2 - (case["shape"] == "disc")]:
                errors.append(
                    np.abs(np.asarray(sf.simulate(model, exact.times, solver=solver)) - exact.signal).max()
                )
    print(f"  {name:20}", *(f"{error:.1e}" for error in errors))

print("Table 1, ε in %: FiniteVolume(501), Modal")
for model in (paper_model(shape, direction) for direction in DIRECTIONS for shape in SHAPES):
    curves = [
        sf.Thermogram(TIMES, sf.simulate(model, TIMES, solver=one)) for one in (sf.FiniteVolume(), sf.Modal())
    ]
    found = [
        sf.integral_estimate(curve, model.geometry, PULSE, amplitude=model.amplitude) for curve in curves
    ]
    print(
        f"  {type(model.geometry).__name__:20}",
        *(f"{100 * (1 - one.diffusivity / ALPHA):+.1e}" for one in found),
    )

print("Largest error in % over three shapes and Biot 0 to 1, on ten half-rise times")
worst: dict[str, float] = {}
for geometry, biot in ((shell(shape), biot) for shape in SHAPES for biot in (0, 0.01, 0.1, 0.3, 1)):
    rise = shot(geometry, biot=biot).signal
    times = np.linspace(0, 10 * TIMES[np.argmax(rise > rise.max() / 2)], 1001)
    for name, estimate in sf.compare(shot(geometry, times=times, biot=biot), geometry, PULSE).items():
        if biot == 0 or name not in ("integral", "half_rise"):
            worst[name] = max(100 * abs(float(estimate.diffusivity) / ALPHA - 1), worst.get(name, 0))
print(*(f"  {name:20} {error:.1e}" for name, error in worst.items()), sep="\n")
print("  (integral and half_rise at Biot 0 only)")
