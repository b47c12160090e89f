import numpy as np
import pytest
from cases import ALPHA, PULSE, SLAB, TIMES, close, reference, shot
from scipy import optimize

import shellflash_jax as sf

NOISE = np.random.default_rng(0).standard_normal((1000, 1001))


def test_half_rise_gives_parkers_constant():
    order = np.arange(1, 50)
    half = optimize.brentq(
        lambda t: 0.5 + 2 * np.sum((-1.0) ** order * np.exp(-((order * np.pi) ** 2) * t)), 0.05, 1
    )
    model, exact = reference("slab_instant")
    estimate = sf.half_rise_estimate(exact, SLAB, model.pulse)
    assert estimate.diffusivity * (half * 4e-6 / ALPHA) / 4e-6 == close(0.1388, abs=5e-5)
    lossy = shot(pulse=model.pulse, times=exact.times, biot=0.2)
    top = np.argmax(lossy.signal)
    by_hand = 0.13879 * 4e-6 / np.interp(lossy.signal[top] / 2, lossy.signal[:top], exact.times[:top])
    estimate = sf.half_rise_estimate(lossy, SLAB, model.pulse)
    assert estimate.diffusivity == close(by_hand, rel=0.01)
    assert estimate.status == sf.Status.COOLING


@pytest.mark.parametrize("method", [sf.rise_ratio_estimate, sf.cooling_ratio_estimate])
def test_loss_corrections_hold_for_a_shell_and_a_finite_pulse(method):
    model, exact = reference("cylinder_loss")
    assert method(exact, model.geometry, model.pulse).diffusivity == close(ALPHA, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", [sf.half_rise_estimate, sf.rise_ratio_estimate, sf.cooling_ratio_estimate])
def test_crossing_times_are_steady_under_noise(method):
    biot = 0.0 if method is sf.half_rise_estimate else 0.2
    estimates = method(sf.Thermogram(TIMES, shot(biot=biot).signal + 0.03 * NOISE[:300]), SLAB, PULSE)
    scatter = np.std(estimates.diffusivity)
    assert abs(np.mean(estimates.diffusivity) - ALPHA) < 0.25 * scatter
    assert scatter == close(np.median(estimates.uncertainty), rel=0.15)
