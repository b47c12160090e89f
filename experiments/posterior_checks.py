"""Simulation-based calibration of `posterior` (Talts et al. 2018), on shots from an independent oracle.

Each true value is drawn from the prior. Its rank among the posterior's draws must then be uniform.
"""

import numpy as np
from _common import describe_machine
from instrument_shots import PEAK_TIME, THICKNESS, exact
from scipy import stats

import shellflash_jax as sf

TRIALS, NOISE, TIMES = 200, 0.05, np.linspace(-0.01, 0.12, 300)
# Biot's prior is cut at 0, and most of its posteriors press against that.
PRIORS = {"diffusivity": (40e-6, 4e-6), "amplitude": (1.0, 0.1), "biot": (0.0, 0.02), "offset": (0.0, 0.05)}
rng, ranks, good = np.random.default_rng(0), [], []

describe_machine()
for trial in range(TRIALS):
    truth = {name: rng.normal(*prior) for name, prior in PRIORS.items()}
    truth["biot"] = abs(truth["biot"])
    signal = truth["amplitude"] * exact(TIMES, truth["diffusivity"], truth["biot"]) + truth["offset"]
    curve = sf.Thermogram(TIMES, signal + rng.normal(0, NOISE, len(TIMES)))
    sample = sf.Slab(THICKNESS), sf.ExponentialPulse(PEAK_TIME)
    found = sf.posterior(curve, *sample, priors=PRIORS, noise=NOISE, seed=trial, chains=2, warmup=200)
    ranks.append([np.mean(found.draws[name] < value) for name, value in truth.items()])
    good.append(found.ok)
print(f"ok: {np.mean(good):.1%}")
for name, own in zip(PRIORS, np.transpose(ranks), strict=True):
    uniform = stats.chisquare(np.histogram(own, 10, (0, 1))[0]).pvalue
    print(f"{name:12} covered {np.mean(abs(own - 0.5) < 0.475):.1%}, uniform ranks p = {uniform:.2f}")
