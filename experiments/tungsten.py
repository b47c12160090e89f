"""PULsE's tungsten series (Artem Lunev) beside a handbook, and fitted with one detector throughout."""

import sys

import numpy as np
from _common import describe_machine
from cases import MEASURED

import shellflash_jax as sf

# NASA SNP-HDBK-0008, in °C and mm²/s. The sample's purity is not known, so it is a guide to several percent.
HANDBOOK = {200: 58.0, 400: 50.5, 600: 45.4, 700: 43.3, 800: 41.6, 1000: 38.6, 1200: 36.0, 1400: 33.8}
HANDBOOK |= {1600: 31.7, 1800: 29.9, 2000: 28.1}


def off(value: float, kelvin: float) -> float:
    return 1e6 * value / np.interp(kelvin - 273.15, list(HANDBOOK), list(HANDBOOK.values())) - 1


describe_machine()
if not MEASURED.is_dir():
    print("Skipped: set SHELLFLASH_MEASURED to the folder of measured shots.")
    sys.exit()
analysis = sf.analyze(MEASURED / "tungsten")
for point in analysis.series:
    own = [one for one in analysis.shots if one.name in (*point.shots, *point.left_out)]
    budgets = [point.budget] if point.budget else [one.budget for one in own]
    value, half = np.mean([[one.value, np.ptp(one.interval) / 2] for one in budgets], axis=0)
    plain = np.mean([one.fit.value for one in own if one.name in point.shots or not point.shots])
    codes = {code for code, _ in point.warnings} | {code for one in own for code in one.faults}
    print(
        f"{point.temperature - 273.15:5.0f} °C {len(point.shots)} of {len(own)} ok, {point.status:8}"
        f"{1e6 * value:5.1f} ± {half / value:5.1%}, off {off(value, point.temperature):+6.1%}, "
        f"plain fit off {off(plain, point.temperature):+6.1%}  {' '.join(sorted(codes))}"
    )

groups = [[one for one in analysis.shots if one.name in point.shots] for point in analysis.series]
groups = [group for group in groups if len(group) > 1]
scatters = [
    np.sqrt(np.mean([np.var(np.log([value_of(one) for one in group]), ddof=1) for group in groups]))
    for value_of in (lambda one: one.diffusivity, lambda one: float(one.fit.value))
]
print("Repeats scatter by {:.1%}, and their plain fits by {:.1%}".format(*scatters))

sound = [one for one in analysis.shots if not {"clipping", "saturation"} & set(one.faults)]
sound = [one for one in sound if one.shot.number not in (268, 270, 272)]  # these have a slow hum
shots = []
for one in sound:
    model, times = one.fit.model, one.shot.curve.times
    without_hum = sf.simulate(model, times) + one.fit.residuals
    shots.append((sf.Thermogram(times, without_hum, one.used), model.geometry, model.pulse))
OWN, DETECTOR = ("diffusivity", "amplitude", "biot", "offset"), ("shift", "response_time")
LAYOUTS = {
    "delay and lag": (DETECTOR, OWN),
    "and a slow path": ((*DETECTOR, "slow_time", "slow_share"), OWN),
    "its share each shot's own": ((*DETECTOR, "slow_time"), (*OWN, "slow_share")),
}
hot = np.array([one.temperature > 2000 for one in sound])
plain_rms = np.array([np.std(one.fit.residuals[one.used]) for one in sound])
for name, (shared, free) in LAYOUTS.items():
    found = sf.fit_joint(shots, shared=shared, free=free)
    left = np.array([np.std(part[one.used]) for part, one in zip(found.residuals, sound, strict=True)])
    offs = np.array([off(value, one.temperature) for value, one in zip(found.value, sound, strict=True)])
    print(f"\n{name}, {len(shots)} shots: {sf.Status(int(found.status)).name}, p = {found.agreement:.2g}")
    print(*(f"{key} {found.parameters[key]:.3g} ± {found.uncertainties[key]:.2g};" for key in shared))
    for label, part in (("to 1600 °C", ~hot), ("from 1800 °C", hot)):
        change = np.median((left / plain_rms)[part]) - 1
        print(f"  {label}: residuals {change:+.1%}, off {offs[part].min():+.1%} to {offs[part].max():+.1%}")
        if "slow_share" in free:
            print("    slow share", np.round(np.asarray(found.parameters["slow_share"])[part], 2))
