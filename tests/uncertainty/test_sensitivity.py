import numpy as np
import pytest
from cases import PULSE, SLAB, TIMES, close, shot

import shellflash_jax as sf


@pytest.mark.slow
@pytest.mark.parametrize("method", [sf.transform_estimate, sf.half_rise_estimate, sf.one_step_estimate])
def test_sensitivities_match_finite_differences(method):
    curve, direction = shot(biot=0.1, noise=0.01), np.sin(300 * TIMES)
    up, down = (
        method(sf.Thermogram(TIMES, curve.signal + step * direction), SLAB, PULSE) for step in (1e-5, -1e-5)
    )
    slope = sf.sensitivity(method, curve, SLAB, PULSE) @ direction
    assert slope == close((up.diffusivity - down.diffusivity) / 2e-5, rel=2e-3)
