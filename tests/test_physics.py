import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import ALPHA, PULSE, SHAPES, SLAB, close, paper_model, shell
from oracles import geometric_factor
from scipy import integrate, special

import shellflash_jax as sf
from shellflash_jax.physics.bessel import bessel_pair

PULSES = {
    "exponential": sf.ExponentialPulse(2e-4),
    "rectangular": sf.RectangularPulse(2e-3),
    "triangular": sf.TriangularPulse(2e-3, 5e-4),
    "sawtooth": sf.TriangularPulse(2e-3, 0.0),
    "trapezoidal": sf.TrapezoidalPulse(2e-3, 2e-4, 7e-4),
    "measured": sf.MeasuredPulse([1e-4, 4e-4, 1e-3, 2e-3], [3.0, 7.0, 2.0, 1.0]),
}


@pytest.mark.parametrize("pulse", PULSES.values(), ids=PULSES)
def test_pulse_against_quadrature(pulse):
    flux = jax.jit(lambda time: pulse.flux(time))

    def integral(weight, end):
        edges = [edge for edge in np.asarray(pulse.edges) if 0 < edge < end]
        return integrate.quad(lambda t: float(flux(t)) * weight(t), 0, end, points=edges, epsabs=1e-13)[0]

    assert integral(lambda t: 1, 0.02) == close(1, rel=1e-10)
    assert integral(lambda t: t, 0.02) == close(float(pulse.centroid), rel=1e-10)
    assert pulse.energy(np.array([-1.0, 0.0, 8e-4, 1.0])) == close([0, 0, integral(lambda t: 1, 8e-4), 1])
    rates, times = np.array([-50, 0, 1e-9, 300, 5000, 1e5]), np.array([3e-4, 1.7e-3, 6e-3])
    expected = [
        [integral(lambda s, t=t, rate=rate: np.exp(-rate * (t - s)), t) for rate in rates] for t in times
    ]
    np.testing.assert_allclose(eqx.filter_jit(pulse.convolve)(rates, times), expected, atol=1e-10)


def test_instant_pulse_delivers_everything_at_once():
    assert sf.InstantPulse().energy(np.array([-1e-9, 1e-9])).tolist() == [0, 1]
    assert sf.InstantPulse().centroid == 0


@pytest.mark.parametrize(("dimension", "shape"), [(2, "cylinder"), (3, "sphere")])
@pytest.mark.parametrize(("x64", "thinnest", "tolerance"), [(True, -6, 1e-11), (False, -2, 1e-4)])
def test_geometric_factor_from_a_thin_wall_to_a_solid_body(dimension, shape, x64, thinnest, tolerance):
    with jax.enable_x64(x64):
        factor = jax.jit(lambda geometry: geometry.lag_terms()[1])
        for inner in [*(2e-3 / np.logspace(thinnest, 9, 46)), 0.0]:
            expected = geometric_factor(dimension, inner, inner + 2e-3)
            assert factor(shell(shape, "inward", inner)) == close(expected, rel=tolerance)


@pytest.mark.parametrize(("dimension", "shape"), list(enumerate(SHAPES, 1)))
def test_amplitude_from_the_material(dimension, shape):
    for direction, heated in (("outward", 1e-3), ("inward", 3e-3)):
        expected = (
            dimension * heated ** (dimension - 1) * 7000 / (2700 * 896 * (3e-3**dimension - 1e-3**dimension))
        )
        model = paper_model(shape, direction)
        assert (model.amplitude, model.diffusivity) == close((expected, ALPHA), rel=1e-12)


def test_bessel_functions_against_scipy():
    roots = np.append(np.geomspace(1e-8, 1, 20), np.linspace(1, 150, 999))
    j0, jinc = bessel_pair(jnp.asarray(roots**2), 150)
    np.testing.assert_allclose([j0, jinc], [special.j0(roots), 2 * special.j1(roots) / roots], atol=1e-13)


def layer(**changes):
    return sf.Layer(1e-3, volumetric_heat_capacity=2e6, **changes)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: sf.Slab(-2e-3), "thickness"),
        (lambda: sf.Slab(np.nan), "thickness"),
        (lambda: sf.Slab("2mm"), "SI units"),
        (lambda: sf.SphericalShell(3e-3, 1e-3), "outer radius must exceed"),
        (lambda: sf.CylindricalShell(0, 1e-3), "inward"),
        (lambda: sf.CylindricalShell(1e-3, 2e-3, "up"), "direction"),
        (lambda: sf.Disc(1e-3, 1e-2, spot=2e-2), "spot is wider"),
        (lambda: sf.Disc(1e-5, 2e-2, spot=2e-3, view=2e-3), "radial_modes"),
        (lambda: sf.Disc(1e-3, 2e-2, spot=(8e-3, 6e-3)), "inner and then its outer"),
        (lambda: sf.Slab(1e-3, face="side"), "face"),
        (lambda: sf.FlashModel(SLAB, PULSE, ALPHA, anisotropy=2), "disc"),
        (lambda: sf.RectangularPulse(0), "width"),
        (lambda: sf.TrapezoidalPulse(1e-3, 6e-4), "ramps"),
        (lambda: sf.MeasuredPulse([0, 2, 1], [0, 1, 0]), "increase"),
        (lambda: sf.MeasuredPulse([0, 1, 2], [0, -1, 0]), "no energy"),
        (lambda: sf.FlashModel(SLAB, PULSE, ALPHA, biot=-0.1), "biot"),
        (lambda: sf.FlashModel(SLAB, PULSE), "diffusivity"),
        (lambda: sf.FlashModel(PULSE, SLAB, ALPHA), "geometry"),
        (lambda: sf.LayeredWall([layer(), layer()]), "one unknown"),
        (lambda: sf.LayeredWall([layer(contact_resistance=1e-5)]), "last layer"),
        (lambda: sf.FlashModel(SLAB, sf.InstantPulse(), ALPHA, nonlinear=sf.Nonlinearity(300)), "instant"),
        (lambda: sf.Thermogram(np.arange(5), np.arange(6)), "shape"),
        (
            lambda: sf.Thermogram(np.broadcast_to(0.0, 10**8), np.broadcast_to(0.0, 10**8)),
            "20,000,000 samples",
        ),
        (lambda: sf.simulate(sf.FlashModel(SLAB, PULSE, ALPHA), [0, 2, 1]), "increase"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises(sf.FlashError, match=cause):
        build()
