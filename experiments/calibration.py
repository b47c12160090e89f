"""Simulated labs: each calibrates on three reference shots, and then measures noisy samples.

The second part takes references and samples up to a thousandfold apart in speed.
"""

import numpy as np
from _common import describe_machine
from calibrated_labs import FAULTS, calibrated, rig_for
from calibrated_labs import measured as lab_shot
from instrument_shots import THICKNESS, as_shot, exact, scores

import shellflash_jax as sf

LABS, SAMPLES, REFERENCE, DOUBT = 15, 8, 25e-6, 0.003
rng = np.random.default_rng(0)


def measured(diffusivity: float, noise: float, rig: dict[str, float]) -> sf.Shot:
    times = np.linspace(-1, 12, 1000) * (0.139 * THICKNESS**2 / diffusivity + rig["response_time"])
    return as_shot(times, exact(times, diffusivity, 0.05, **rig) + rng.normal(0, noise, len(times)))


describe_machine()
results: dict[str, list] = {"calibrated": [], "uncalibrated": []}
truths = []
for _ in range(LABS):
    rig = {"response_time": rng.uniform(3e-3, 7e-3), "shift": rng.uniform(0, 1e-3)}
    actual = REFERENCE * rng.normal(1, DOUBT)
    references = [measured(actual, 0.002, rig) for _ in range(3)]
    instrument = sf.calibrate(references, diffusivity=(REFERENCE, DOUBT * REFERENCE))
    own = np.exp(rng.uniform(np.log(10e-6), np.log(50e-6), SAMPLES))
    samples = [measured(truth, 0.015, rig) for truth in own]
    results["calibrated"] += [sf.analyze(one, instrument=instrument).shots[0] for one in samples]
    results["uncalibrated"] += [sf.analyze(one).shots[0] for one in samples]
    truths += own.tolist()
for name, found in results.items():
    print(name, "ok {:.1%}, covered {:.1%}, error {:.2%}, uncertainty {:.2%}".format(*scores(found, truths)))

pairs = []
for fault in FAULTS:
    for reference in np.geomspace(9e-5, 9e-8, 3):
        rig = rig_for(fault, reference)
        instrument = calibrated(reference, rig, rng)
        for truth in np.geomspace(9e-5, 9e-8, 9):
            shot = lab_shot(truth, rig, rng.uniform(0.003, 0.016), rng)
            pairs.append((truth, sf.analyze(shot, instrument=instrument).shots[0], sf.analyze(shot).shots[0]))
truths, narrowed, unhinted = zip(*pairs, strict=True)
for name, found in (("calibrated", narrowed), ("uncalibrated", unhinted)):
    print(name, "ok {:.1%}, covered {:.1%}, error {:.2%}, uncertainty {:.2%}".format(*scores(found, truths)))
ratios = np.array([one.uncertainty / other.uncertainty for _, one, other in pairs if other.status == "ok"])
print(f"Of {len(pairs)} shots, {len(ratios)} are ok uncalibrated. The ratio of their uncertainties:")
print(f"median {np.median(ratios):.2f}, largest {ratios.max():.2f}, over 1.15 in {np.sum(ratios > 1.15)}")
