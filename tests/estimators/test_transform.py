import numpy as np
import pytest
from cases import ALPHA, PULSE, TIMES, TWO, close, shell, shot

import shellflash_jax as sf

NOISE = np.random.default_rng(0).standard_normal((1000, 1001))


@pytest.mark.slow
def test_transform_with_loss_on_ten_half_rise_times():
    geometry = shell("sphere")
    for biot in (0, 0.01, 0.3, 1):
        rise = shot(geometry, biot=biot).signal
        times = np.linspace(0, 10 * TIMES[np.argmax(rise > rise.max() / 2)], 1001)
        curve = shot(geometry, times=times, biot=biot)
        assert sf.transform_estimate(curve, geometry, PULSE).diffusivity == close(ALPHA, rel=1e-6)
        bound = sf.cramer_rao_bound(
            sf.FlashModel(geometry, PULSE, ALPHA, biot=biot), times, 0.005, free=(*TWO, "biot")
        )
        draws = [
            sf.transform_estimate(sf.Thermogram(times, curve.signal + 0.005 * row), geometry, PULSE)
            for row in NOISE[:100]
        ]
        assert np.std([draw.diffusivity for draw in draws]) < 3 * bound
