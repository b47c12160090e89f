import jax
import numpy as np
import pytest
from cases import FOUR, PULSE, SLAB, TIMES, shot

import shellflash_jax as sf


@pytest.mark.slow
def test_ranking_picks_the_true_model_even_in_correlated_noise():
    slow = sf.Noise(0.005, 0.9)
    candidates = {"heat loss": {"free": FOUR}, "penetration": {"free": (*FOUR, "penetration")}}
    for truth, parameters in (("heat loss", {}), ("penetration", {"penetration": 7e-4})):
        clean = shot(biot=0.1, **parameters).signal
        curves = [
            sf.Thermogram(TIMES, clean + np.asarray(slow.sample(jax.random.key(seed), 1001)))
            for seed in range(20)
        ]
        picks = [sf.rank_models(curve, SLAB, PULSE, candidates=candidates).best.name for curve in curves]
        assert picks.count(truth) >= 18
