"""PULsE's sample data (Artem Lunev) against the reference fits in expected.csv, and the models' ranking."""

import csv
import sys

import numpy as np
from _common import describe_machine
from cases import MEASURED

import shellflash_jax as sf

describe_machine()
if not MEASURED.is_dir():
    print("Skipped: set SHELLFLASH_MEASURED to the folder of measured shots.")
    sys.exit()
with (MEASURED / "expected.csv").open() as file:
    expected = {row["file"].partition("/")[2]: row["exact_fit"] for row in csv.DictReader(file)}
tungsten = sf.analyze(MEASURED / "tungsten").shots
pyroceram = sf.analyze(
    MEASURED / "pyroceram", thickness=2.492e-3, pulse=sf.RectangularPulse(1.5e-3), rank_models=True
).shots
sapphire = sf.analyze(MEASURED / "sapphire", thickness=1.181e-3, rank_models=True).shots

clean = [result for result in tungsten if 218 <= result.shot.number <= 256] + list(pyroceram)
apart = [abs(1e6 * result.fit.value / float(expected[result.name]) - 1) for result in clean]
print("Not ok:", *(result.name for result in (*tungsten, *pyroceram, *sapphire) if result.status != "ok"))
print(
    f"{len(clean)} clean shots against the reference: median {np.median(apart):.2%}, worst {max(apart):.2%}"
)
for name in clean[0].estimates:
    ratios = np.array([result.estimates[name].value / result.fit.value for result in clean])
    print(f"  {name:14} from the fit, median {np.nanmedian(np.abs(ratios - 1)):.2%}")
for result in (*pyroceram, *sapphire):
    print(
        f"{result.name:10} {1e6 * result.diffusivity:.4f} ± {result.uncertainty / result.diffusivity:.2%}, "
        f"plain {1e6 * result.fit.value:.4f} ± {result.fit.uncertainty / result.fit.value:.2%}",
        *(code for code, _ in result.warnings),
    )
for result in (*pyroceram, *sapphire):
    best, usual = (
        result.ranking.best,
        next(one for one in result.ranking.candidates if one.name == "heat loss"),
    )
    print(
        f"{result.name:10} {best.name:12} by {usual.score:4.1f} over heat loss, "
        f"residuals {best.residual_rms / usual.residual_rms - 1:+.1%}, "
        f"diffusivity {best.fit.value / usual.fit.value - 1:+.1%}"
    )

for facts in ({}, {"detector": "infrared", "uniform": True}):
    print("Pyroceram's means, with", facts or "no fact")
    analysis = sf.analyze(
        MEASURED / "pyroceram", thickness=2.492e-3, pulse=sf.RectangularPulse(1.5e-3), **facts
    )
    for mean in analysis.series:
        own = [one for one in analysis.shots if one.name in (*mean.shots, *mean.left_out)]
        budget = mean.budget or own[0].budget
        change = budget.value / np.mean([one.fit.value for one in own]) - 1
        codes = {code for one in (mean, *own) for code, _ in one.warnings}
        print(
            f"  {mean.status:8} ± {budget.uncertainty / budget.value:.1%}, {change:+.1%} from the plain fit",
            *codes,
        )
