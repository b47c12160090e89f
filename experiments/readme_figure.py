"""Draws the manual's figures: the README's example, and what the effects do."""

import re
from pathlib import Path

from matplotlib.figure import Figure

import shellflash_jax as sf

ROOT = Path(__file__).parents[1]
example = {}
exec(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[0], example)
setup = example["curve"], example["sphere"], example["pulse"]
estimators = {"closed form": sf.integral_estimate, "least squares": sf.fit}
figure = Figure((9, 3.1), layout="constrained")
axes = figure.subplot_mosaic("ac;bc", height_ratios=(3, 1), sharex=True)
sf.plot_fit(example["curve"], sf.fit(*setup), axes["a"], axes["b"])
slopes = {name: sf.sensitivity(estimator, *setup) for name, estimator in estimators.items()}
sf.plot_sensitivity(example["times"], slopes, axes["c"])
figure.savefig(ROOT / "docs" / "fit.png", dpi=100, metadata={"Software": None})

EFFECTS = {
    "A late flash": {"shift": 6e-4},
    "A slow detector": {"response_time": 1.5e-3},
    "A slow path": {"slow_share": 0.2, "slow_time": 0.012},
    "Light enters the sample": {"penetration": 3e-4},
    "A glass": {"radiation": 0.2, "optical_thickness": 1.0},
}
slab, pulse, times = sf.Slab(2e-3), sf.RectangularPulse(1e-4), example["times"][:501]
plain = sf.simulate(sf.FlashModel(slab, pulse, 91.8e-6, biot=0.1), times)
figure = Figure((11, 3.9), layout="constrained")
columns = figure.subplots(2, len(EFFECTS), sharex=True, sharey="row", height_ratios=(3, 2)).T
for (above, below), (title, values) in zip(columns, EFFECTS.items(), strict=True):
    signal = sf.simulate(sf.FlashModel(slab, pulse, 91.8e-6, biot=0.1, **values), times)
    fit = sf.fit(sf.Thermogram(times, signal), slab, pulse)
    above.plot(1e3 * times, plain, color="0.7", label="without")
    above.plot(1e3 * times, signal, label="with")
    above.set_title(f"{title}\nα is off by {fit.value / 91.8e-6 - 1:+.0%}", fontsize=10)
    below.plot(1e3 * times, 100 * fit.residuals)
    below.set_xlabel("Time (ms)")
columns[0, 0].legend(frameon=False)
columns[0, 0].set_ylabel("Simulated signal")
columns[0, 1].set_ylabel("Residual (%)")
figure.savefig(ROOT / "docs" / "effects.png", dpi=100, metadata={"Software": None})
