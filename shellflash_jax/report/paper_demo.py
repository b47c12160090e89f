"""The six cases of Carr and Filippini (2023), simulated with noise and estimated two ways."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..estimators.integral import integral_estimate
from ..estimators.least_squares import fit
from ..physics.geometry import CylindricalShell, Slab, SphericalShell
from ..physics.model import FlashModel
from ..physics.pulse import ExponentialPulse
from ..physics.thermogram import Thermogram
from ..solvers.simulate import simulate
from ..table import Table
from ..text import measured
from .plots import DATA, MODEL

_NOISE = 0.02


def paper_demo(seed: int) -> tuple[Table, Figure]:
    times = np.linspace(0, 0.1, 1001)
    pulse = ExponentialPulse(1e-3)
    rng = np.random.default_rng(seed)
    figure = Figure((10, 5.4), layout="constrained")
    rows = []
    for axes, direction in zip(
        figure.subplots(2, 3, sharex=True, sharey="row"), ("outward", "inward"), strict=True
    ):
        kinds: tuple[Any, ...] = (CylindricalShell, SphericalShell)
        shells = (kind(1e-3, 3e-3, direction) for kind in kinds)
        for ax, name, geometry in zip(
            axes, ("slab", "cylinder", "sphere"), (Slab(2e-3), *shells), strict=True
        ):
            model = FlashModel.from_material(
                geometry, pulse, conductivity=222, density=2700, specific_heat=896, energy_density=7000
            )
            curve = Thermogram(
                times, np.asarray(simulate(model, times)) + _NOISE * rng.standard_normal(len(times))
            )
            closed = integral_estimate(curve, geometry, pulse, amplitude=model.amplitude)
            fitted = fit(curve, geometry, pulse, free=("diffusivity", "amplitude"))
            rows.append(
                [
                    name,
                    direction,
                    *(measured(float(one.value), float(one.uncertainty), 1e-6) for one in (closed, fitted)),
                ]
            )
            ax.plot(1e3 * times, curve.signal, ".", color=DATA, ms=2.5, mew=0)
            ax.plot(1e3 * times, fitted.fitted, color=MODEL, lw=1)
            ax.text(
                0.96,
                0.06,
                f"closed form {rows[-1][2]}\nfit {rows[-1][3]}",
                ha="right",
                transform=ax.transAxes,
            )
            ax.set(title=f"{name}, {direction}", xlabel="Time (ms)", ylabel="Rise (K)")
            ax.label_outer()
    truth = f"{222e6 / (2700 * 896):.3f}"
    title = f"Simulated shots with {_NOISE} K of noise. Diffusivity in mm²/s; the true value is {truth}."
    figure.suptitle(title)
    return Table(title, ["Shape", "Direction", "Closed form, T∞ known", "Fit, T∞ free"], rows), figure
