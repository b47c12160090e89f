"""Runs the README's example and draws its figure."""

import re
from pathlib import Path

from matplotlib.figure import Figure

import shellflash_jax as sf

ROOT, example = Path(__file__).parents[1], {}
exec(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[0], example)
figure = Figure((9, 3.1), layout="constrained")
axes = figure.subplot_mosaic("ac;bc", height_ratios=(3, 1), sharex=True)
sf.plot_fit(example["curve"], example["result"], axes["a"], axes["b"])
sf.plot_sensitivity(example["times"], {"fit": example["slopes"]}, axes["c"])
figure.savefig(ROOT / "docs" / "fit.png", dpi=100, metadata={"Software": None})
