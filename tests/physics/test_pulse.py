import equinox as eqx
import jax
import numpy as np
import pytest
from cases import close
from scipy import integrate

import shellflash_jax as sf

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
