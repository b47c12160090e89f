import numpy as np
import pytest
from cases import PULSE, SLAB, shot
from scipy import signal

import shellflash_jax as sf

RNG = np.random.default_rng(0)


def statuses(times, signals):
    batch = sf.fit_batch(sf.Thermogram(times, signals), SLAB, PULSE)
    assert batch.fallbacks == {}
    return batch.status


@pytest.mark.parametrize("samples", [150, 1001])
def test_noise_alone_is_no_misfit_and_coarse_counts_are_no_saturation(samples):
    times = np.linspace(-0.01, 0.1, samples)
    clean = shot(times=times).signal
    white = RNG.normal(size=(400, samples))
    correlated = signal.lfilter([0.6], [1, -0.8], white)
    for signals in (
        clean + 0.05 * white,
        clean + 0.02 * correlated,
        *(np.round(300 * clean + size * white) for size in (0.2, 0.4, 1)),
    ):
        assert np.mean(np.isin(statuses(times, signals), [sf.Status.MISFIT, sf.Status.SATURATED])) <= 0.01


@pytest.mark.parametrize("samples", [150, 1001])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_late_flash_misfits_and_a_clipped_curve_is_saturated(samples, sign):
    times = np.linspace(0, 0.1, samples)
    noise = RNG.normal(0, 0.01, (20, samples))
    late = shot(times=times, shift=0.008, biot=0.1).signal + noise
    assert set(statuses(times, sign * late).tolist()) == {sf.Status.MISFIT}
    for rail in (0.6, 0.97):
        clipped = np.minimum(shot(times=times).signal + noise, rail)
        assert set(statuses(times, sign * clipped).tolist()) == {sf.Status.SATURATED}
    assert "flash time" in str(sf.fit_batch(sf.Thermogram(times, late), SLAB, PULSE))
