"""How often a fit with the detector's lag free has two optima, and how well the others are covered."""

import numpy as np
from _common import THICKNESS, describe_machine
from cases import FOUR, SLAB, shot

import shellflash_jax as sf

DIFFUSIVITY = 1e-5
HALF_RISE = 0.1388 * THICKNESS**2 / DIFFUSIVITY
TIMES = np.linspace(-1, 12, 1001) * HALF_RISE
LAGS = np.linspace(0.2, 0.6, 1000) * HALF_RISE
PULSE = sf.ExponentialPulse(2e-4)


def fit_with_lag(lag: float, noise: float, seed: int) -> sf.FitResult:
    curve = shot(SLAB, PULSE, DIFFUSIVITY, times=TIMES, biot=0.1, response_time=lag, noise=noise, seed=seed)
    return sf.fit(curve, SLAB, PULSE, free=(*FOUR, "response_time"))


describe_machine()
for noise in (0.02, 0.005, 0.002):
    fits = [fit_with_lag(lag, noise, seed) for seed, lag in enumerate(LAGS)]
    ok = [one for one in fits if one.ok]
    doubted = np.mean([one.status == sf.Status.TWO_OPTIMA for one in fits])
    covered = np.mean([abs(one.value - DIFFUSIVITY) < 1.96 * one.uncertainty for one in ok])
    print(f"noise {noise:.1%}: two optima {doubted:.1%}, ok {len(ok) / len(fits):.1%}, covered {covered:.1%}")
