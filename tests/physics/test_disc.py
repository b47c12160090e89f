import numpy as np
import pytest
from cases import ALPHA, PULSE, SLAB, close, reference, shot
from scipy import optimize, special

import shellflash_jax as sf


def test_disc_fit_and_its_slab_limit():
    model, exact = reference("disc_spot")
    result = sf.fit(exact, model.geometry, model.pulse)
    assert (result.diffusivity, result.model.biot) == close((ALPHA, 0.2), rel=1e-6)
    for spot, view, biot in ((1e-3, 1e-3, 0.05), (1e-3, 9e-3, 1.0), (9e-3, 0.0, 0.0)):
        disc = sf.Disc(2e-3, 1e-2, spot=spot, view=view)
        curve = shot(disc, model.pulse, times=exact.times, biot=biot)
        assert sf.fit(curve, disc, model.pulse).diffusivity == close(ALPHA, rel=1e-6)
    like_a_slab = sf.Disc(2e-3, 1e-2, spot=1e-2, view=3e-3, rim_loss=0)
    as_disc, as_slab = (
        shot(sample, model.pulse, times=exact.times, biot=0.3) for sample in (like_a_slab, SLAB)
    )
    np.testing.assert_allclose(as_disc.signal, as_slab.signal, atol=1e-9)


@pytest.mark.parametrize(("diameter", "biot"), [(0.038, 0.3), (0.076, 0.3), (0.004, 5.0), (1.0, 1e-5)])
def test_disc_against_a_long_radial_sum(diameter, biot):
    rim, times = biot * diameter / 4e-3, np.geomspace(5e-4, 0.1 * (diameter / 0.02) ** 2, 40)
    brackets = zip(np.append(0, special.jn_zeros(1, 3999)), special.jn_zeros(0, 4000), strict=True)
    roots = np.array(
        [
            optimize.brentq(lambda x: x * special.j1(x) - rim * special.j0(x), *ends, xtol=1e-15)
            for ends in brackets
        ]
    )
    weights = (2 * special.j1(0.3 * roots) / (0.3 * roots)) ** 2 / (
        special.j0(roots) ** 2 + special.j1(roots) ** 2
    )
    radial = np.exp(-np.outer(times, (2 * roots / diameter) ** 2) * ALPHA) @ weights
    disc = sf.Disc(2e-3, diameter, spot=0.3 * diameter, view=0.3 * diameter)
    as_disc, as_slab = (
        shot(sample, sf.InstantPulse(), times=times, biot=biot).signal for sample in (disc, SLAB)
    )
    np.testing.assert_allclose(as_disc, as_slab * radial, atol=1e-6, rtol=0)


def test_closed_form_on_a_loss_free_disc():
    disc, times = sf.Disc(2e-3, 6e-3, spot=4e-3, view=5e-3), np.linspace(0, 0.2, 1001)
    assert sf.integral_estimate(shot(disc, times=times), disc, PULSE).diffusivity == close(ALPHA, rel=1e-4)
