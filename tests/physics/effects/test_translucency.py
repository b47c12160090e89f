import numpy as np
import pytest
from cases import ALPHA, FOUR, PULSE, SLAB, TIMES, close, reference
from oracles import penetrated_slab_rise

import shellflash_jax as sf


def test_translucent_fit():
    model, exact = reference("slab_translucent")
    found = sf.fit(exact, SLAB, model.pulse, free=(*FOUR, "coupling"))
    assert (found.diffusivity, found.parameters["coupling"]) == close((ALPHA, 0.15), rel=1e-6)
    opaque = sf.fit(reference("slab_paper")[1], SLAB, model.pulse, free=(*FOUR, "coupling"))
    assert opaque.diffusivity == close(ALPHA, rel=1e-6)
    assert opaque.ok


@pytest.mark.parametrize("depth", [2e-6, 1e-4, 4e-4, 2e-3])
def test_penetration(depth):
    model = sf.FlashModel(SLAB, PULSE, ALPHA, penetration=depth)
    rise = sf.simulate(model, TIMES)
    np.testing.assert_allclose(rise, sf.simulate(model, TIMES, solver=sf.FiniteVolume()), atol=1e-5)
    if depth > 1e-5:
        assert rise[40] == close(penetrated_slab_rise(4e-6 / ALPHA, depth / 2e-3, 1e-3, TIMES[40]), abs=1e-7)
        found = sf.fit(sf.Thermogram(TIMES, np.asarray(rise)), SLAB, PULSE, free=(*FOUR, "penetration"))
        assert (found.diffusivity, found.parameters["penetration"]) == close((ALPHA, depth), rel=1e-5)
