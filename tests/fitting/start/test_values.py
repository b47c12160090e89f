import pytest
from cases import FOUR, PULSE, SLAB, shot

import shellflash_jax as sf


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_second_start_is_tried_when_only_an_effects_size_is_free():
    """With a known exchange time, a quick plain sample is a second optimum, 70 % off."""
    grains = {"inclusion_share": 0.3, "exchange_time": 0.01}
    for seed in range(30):
        curve = shot(diffusivity=6.3e-5, amplitude=1.45, biot=0.1, noise=0.02, seed=seed, **grains)
        found = sf.fit(curve, SLAB, PULSE, free=(*FOUR, "inclusion_share"), exchange_time=0.01)
        assert abs(found.diffusivity - 6.3e-5) < 4 * found.uncertainty
