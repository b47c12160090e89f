import numpy as np
import pytest
from cases import ALPHA, PULSE, SLAB, TIMES, TWO, close, paper_model, shot

import shellflash_jax as sf

NOISE = np.random.default_rng(0).standard_normal((1000, 1001))


@pytest.mark.slow
def test_one_step_reaches_the_bound():
    model = paper_model("sphere", "outward")
    curves = sf.Thermogram(TIMES, np.asarray(sf.simulate(model, TIMES)) + 0.02 * NOISE)
    estimates = sf.one_step_estimate(curves, model.geometry, PULSE, free=TWO)
    error = np.sqrt(np.mean((estimates.diffusivity - ALPHA) ** 2))
    assert error == close(sf.cramer_rao_bound(model, TIMES, 0.02, free=TWO), rel=0.1)


def test_one_step_owns_up_to_what_it_leaves():
    for peak_time, biot in ((1e-3, 0), (3e-3, 0), (1e-3, 1)):
        pulse = sf.ExponentialPulse(peak_time)
        estimate = sf.one_step_estimate(shot(pulse=pulse, biot=biot), SLAB, pulse)
        assert abs(estimate.diffusivity - ALPHA) < 2 * estimate.uncertainty < 0.02 * ALPHA
