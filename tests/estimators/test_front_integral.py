import jax
import mpmath as mp
import numpy as np
import pytest
from cases import CASES, SHAPES, analysed, close, curve_of, layered

import shellflash_jax as sf

PULSE = sf.ExponentialPulse(2e-4)
FRONT = sf.Slab(2e-3, face="front")


def test_the_front_faces_reference_curve_and_its_earliest_time():
    curve, model = curve_of("front_face"), sf.FlashModel(FRONT, PULSE, 1e-5, biot=0.1)
    np.testing.assert_allclose(sf.simulate(model, curve.times), curve.signal, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(
        sf.simulate(model, curve.times, solver=sf.FiniteVolume()), curve.signal, rtol=2e-4
    )
    model = sf.FlashModel(FRONT, sf.InstantPulse(), 1e-5)
    times = float(model.earliest_time) * np.geomspace(1, 1000, 30)
    np.testing.assert_allclose(sf.simulate(model, times), np.sqrt(0.4 / (np.pi * times)), rtol=1e-4)


@pytest.mark.parametrize("direction", ["outward", "inward"])
def test_a_spheres_front_face_against_laplace_inversion(direction):
    heated, other = (0.5, 1.5) if direction == "outward" else (1.5, 0.5)

    def transform(s):
        q = mp.sqrt(s)

        def field(r):
            return (mp.cosh(q * (r - other)) + mp.sinh(q * (r - other)) / (q * other)) / r

        return (
            (1.5**3 - 0.5**3) / (3 * heated**2) * field(heated) / ((heated - other) * mp.diff(field, heated))
        )

    times = np.array([1e-3, 0.03, 0.3])
    model = sf.FlashModel(sf.SphericalShell(0.5, 1.5, direction, face="front"), sf.InstantPulse(), 1.0)
    expected = [float(mp.invertlaplace(transform, time, method="talbot")) for time in times]
    np.testing.assert_allclose(sf.simulate(model, times), expected, rtol=1e-6)
    np.testing.assert_allclose(sf.simulate(model, times, solver=sf.FiniteVolume()), expected, rtol=1e-3)


def front_samples():
    wall, truth = layered(CASES["cylinder_layered"], "inward")
    yield (
        sf.LayeredWall(wall.layers, shape="cylinder", inner_radius=1e-3, direction="inward", face="front"),
        truth,
    )
    yield FRONT, 1e-5
    for kind, direction in ((sf.CylindricalShell, "outward"), (sf.SphericalShell, "inward")):
        yield kind(1e-3, 3e-3, direction, face="front"), 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(("geometry", "truth"), list(front_samples()), ids=["layered", *SHAPES])
def test_the_front_faces_closed_form_and_fit(geometry, truth):
    model = sf.FlashModel(geometry, PULSE, truth)
    times = np.linspace(-1, 14, 1000) * float(model.wall.lag)
    table = sf.compare(sf.Thermogram(times, 2 * sf.simulate(model, times) + 1), geometry, PULSE)
    assert table["integral"].ok and table["integral"].diffusivity == close(
        truth, rel=1e-4 if geometry is FRONT else 5e-3
    )
    assert table["fit"].diffusivity == close(truth) and table["half_rise"].status == sf.Status.NOT_APPLICABLE


@pytest.mark.slow
def test_a_discs_front_face_is_a_slabs_until_heat_spreads_and_fits_under_jit():
    disc, times = sf.Disc(2e-3, 0.02, spot=0.016, view=2e-3, face="front"), np.geomspace(1e-3, 0.03, 9)
    as_disc, as_slab = (sf.simulate(sf.FlashModel(sample, PULSE, 1e-5), times) for sample in (disc, FRONT))
    np.testing.assert_allclose(as_disc, as_slab / 0.64, rtol=1e-4)
    curve = curve_of("front_face")
    assert jax.jit(lambda signal: sf.fit(sf.Thermogram(curve.times, signal), FRONT, PULSE).value)(
        curve.signal
    ) == close(1e-5)


@pytest.mark.slow
def test_analyze_keeps_the_front_faces_peak():
    shot = analysed("front_face", "--thickness 2mm --face front", noise=0.01)
    assert (shot["status"], shot["diffusivity"]) == ("ok", close(1e-5, rel=0.005))
    assert shot["samples"] - shot["samples_used"] == 1 and "early_samples" in str(shot["warnings"])
