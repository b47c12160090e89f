import jax
import numpy as np
import pytest
from cases import PULSE, SLAB, TIMES, close, shot

import shellflash_jax as sf


@pytest.mark.slow
def test_one_steps_sensitivity_matches_finite_differences():
    method = sf.one_step_estimate
    curve, direction = shot(biot=0.1, noise=0.01), np.sin(300 * TIMES)
    up, down = (
        method(sf.Thermogram(TIMES, curve.signal + step * direction), SLAB, PULSE) for step in (1e-5, -1e-5)
    )
    slope = sf.sensitivity(method, curve, SLAB, PULSE) @ direction
    assert slope == close((up.diffusivity - down.diffusivity) / 2e-5, rel=2e-3)


@pytest.mark.parametrize("hum", [0.0, 0.2], ids=["a good fit", "large residuals"])
def test_a_fits_sensitivity_is_jax_grad(hum):
    signal = shot(biot=0.1, noise=0.01).signal + hum * np.sin(150 * TIMES)
    by_grad = jax.grad(lambda signal: sf.fit(sf.Thermogram(TIMES, signal), SLAB, PULSE).value)(signal)
    slopes = sf.sensitivity(sf.fit, sf.Thermogram(TIMES, signal), SLAB, PULSE)
    assert abs(slopes - by_grad).max() < 1e-10 * abs(by_grad).max()
