import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from cases import ALPHA, CASES, DIRECTIONS, PULSE, SHAPES, SLAB, TIMES, close, paper_model, reference, shell
from oracles import wall_rise
from scipy import special

import shellflash_jax as sf
from shellflash_jax.solvers.heat_balance import HeatBalance

COARSE = sf.FiniteVolume(num_nodes=41, tolerance=1e-10)


@pytest.mark.parametrize("name", CASES)
def test_reference_curves(name):
    model, exact = reference(name, "inward" if "loss" in name else "outward")
    assert np.abs(sf.simulate(model, exact.times) - exact.signal).max() < 3e-10


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if CASES[name]["shape"] != "disc"])
def test_reference_curves_by_finite_volumes(name):
    model, exact = reference(name, "inward" if "loss" in name else "outward")
    assert np.abs(sf.simulate(model, exact.times, solver=sf.FiniteVolume()) - exact.signal).max() < 5e-6


@pytest.mark.parametrize("direction", DIRECTIONS)
@pytest.mark.parametrize("shape", SHAPES)
def test_table_1(shape, direction):
    model = paper_model(shape, direction)
    for solver, percent in ((sf.FiniteVolume(num_nodes=501), 1e-4), (sf.Modal(), 1e-7)):
        curve = sf.Thermogram(TIMES, sf.simulate(model, TIMES, solver=solver))
        estimate = sf.integral_estimate(curve, model.geometry, model.pulse, amplitude=model.amplitude)
        assert 100 * abs(estimate.diffusivity / ALPHA - 1) < percent
        assert estimate.ok


@pytest.mark.slow
def test_mesh_error_is_of_second_order():
    model, exact = reference("sphere_loss")
    curves = [sf.simulate(model, exact.times, solver=sf.FiniteVolume(nodes)) for nodes in (26, 51, 101)]
    errors = np.abs(np.array(curves) - exact.signal).max(axis=1)
    assert np.log2(errors[:-1] / errors[1:]) == close([2, 2], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "pulse",
    [
        sf.InstantPulse(),
        sf.ExponentialPulse(1e-5),
        sf.RectangularPulse(1e-5),
        sf.TriangularPulse(1e-5),
        sf.TrapezoidalPulse(1e-5, 2e-6),
        sf.MeasuredPulse(0.01 + np.linspace(0, 1e-5, 5), [0, 2, 5, 1, 0]),
    ],
    ids=lambda pulse: type(pulse).__name__,
)
def test_heat_is_conserved_for_a_pulse_10000_times_shorter_than_the_record(pulse):
    model = sf.FlashModel(shell("sphere"), pulse, ALPHA, amplitude=2.0)
    times = np.array([-0.01, 0, 4e-6, 1e-3, 0.010004, 0.05, 0.1])
    field = COARSE.field(model, times)
    np.testing.assert_allclose(field.rise @ field.capacities, 2 * pulse.energy(times), atol=1e-6)
    assert field.positions[np.array([0, -1])] == close([1e-3, 3e-3])
    rise = sf.simulate(model, times)
    np.testing.assert_allclose(rise, field.rise[:, -1], atol=2e-3)
    assert rise[-1] == close(2, abs=1e-7)


@pytest.mark.slow
def test_tridiagonal_stepper_agrees_with_the_dense_one():
    model = sf.FlashModel(SLAB, PULSE, ALPHA, biot=0.2, coupling=0.3)
    dense = diffrax.diffeqsolve(
        diffrax.ODETerm(HeatBalance(model, 41)),
        diffrax.Kvaerno5(),
        *(0.0, 0.1, 1e-6, jnp.zeros(41)),
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(1e-10, 1e-10),
    )
    np.testing.assert_allclose(COARSE.field(model, TIMES).rise, dense.ys, atol=2e-6)


@pytest.mark.parametrize(("dimension", "inner"), [(2, 2e-6), (3, 2e-6), (3, 2e-9)])
def test_tiny_cavities(dimension, inner):
    times = np.array([0.004, 0.012])
    model = sf.FlashModel(shell(SHAPES[dimension - 1], inner=inner), PULSE, ALPHA, biot=1.0)
    exact = [wall_rise(dimension, inner, [(2e-3, ALPHA, 1, 0)], 1.0, 1e-3, time) for time in times]
    np.testing.assert_allclose(sf.simulate(model, times), exact, atol=1e-6)


def test_solid_body_heated_from_outside():
    roots, times = special.jn_zeros(1, 200), np.linspace(1e-4, 0.05, 50)
    exact = 1 + np.exp(-np.outer(times, roots**2) * ALPHA / 4e-6) @ (1 / special.j0(roots))
    model = sf.FlashModel(sf.CylindricalShell(0, 2e-3, "inward"), sf.InstantPulse(), ALPHA)
    np.testing.assert_allclose(sf.simulate(model, times), exact, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [sf.Modal(), COARSE], ids=["modal", "finite volume"])
def test_derivatives_in_both_modes_match_finite_differences(solver, optimised):
    times = np.array([-1e-3, 0.0, 1.1e-3, 4e-3, 0.01, 0.04])
    centre = np.array([ALPHA, 1.3, 0.2, 1e-3, 3e-3, 2e-3, 5e-4, 1e-4])

    def signal(factors):
        alpha, amplitude, biot, inner, outer, width, ramp, shift = factors * centre
        sample, pulse = sf.SphericalShell(inner, outer), sf.TrapezoidalPulse(width, ramp)
        return sf.simulate(
            sf.FlashModel(sample, pulse, alpha, amplitude, biot, shift=shift), times, solver=solver
        )

    steps = 1e-3 * np.eye(8)
    sides = jax.jit(jax.vmap(signal))(1 + np.concatenate([steps, -steps]))
    forward, reverse = (jax.jit(mode(signal))(jnp.ones(8)) for mode in (jax.jacfwd, jax.jacrev))
    np.testing.assert_allclose(forward, (sides[:8] - sides[8:]).T / 2e-3, atol=2e-5)
    np.testing.assert_allclose(reverse, forward, atol=1e-10)


def test_derivatives_at_time_zero_no_loss_and_resonance(optimised):
    times, resonant = np.array([0.0, 1e-3, 5e-3, 0.02]), 4e-6 / (np.pi**2 * ALPHA)

    @jax.jit
    def total(point):
        model = sf.FlashModel(SLAB, sf.ExponentialPulse(resonant * point[0]), ALPHA * point[1], biot=point[2])
        return sf.simulate(model, times + 1e-3 * point[3]).sum()

    point, step = np.array([1.0, 1.0, 0.0, 0.0]), 1e-5
    one_sided = [
        (4 * total(point + move) - total(point + 2 * move) - 3 * total(point)) / (2 * step)
        for move in step * np.eye(4)
    ]
    np.testing.assert_allclose(jax.grad(total)(point), one_sided, rtol=1e-6)


@pytest.mark.parametrize("solver", [sf.Modal(), COARSE], ids=["modal", "finite volume"])
def test_bad_input_under_vmap_spoils_its_own_curve_alone(solver):
    def signal(thickness, times):
        return sf.simulate(sf.FlashModel(sf.Slab(thickness), PULSE, ALPHA), times, solver=solver)

    times = np.array([[0, 0.05, 0.1]] * 3 + [[0.1, 0.05, 0]])
    curves = eqx.filter_jit(jax.vmap(signal))(jnp.array([2e-3, -2e-3, np.nan, 2e-3]), times)
    assert curves[0, -1] == close(1, abs=1e-6)
    assert np.isnan(curves[1:]).all()


def test_float32():
    with jax.enable_x64(False):
        model, exact = reference("sphere_loss")
        modal, meshed = (
            sf.simulate(model, exact.times, solver=one) for one in (sf.Modal(), sf.FiniteVolume())
        )
    assert modal.dtype == meshed.dtype == np.float32
    assert np.abs(np.asarray(modal) - exact.signal).max() < 1e-5
    assert np.abs(np.asarray(meshed) - exact.signal).max() < 4e-4


@pytest.mark.parametrize("biot", [0.0, 0.3])
def test_a_solid_spheres_derivative_by_its_inner_radius(biot):
    """By Laplace inversion of the exact solution for a small cavity."""

    def exact(inner, time):
        outer, loss = mpmath.mpf("2e-3"), biot / (mpmath.mpf("2e-3") - inner)

        def transform(s):
            q = mpmath.sqrt(s / ALPHA)
            # r·T starts from the inner face with T = 1 and dT/dr = loss.
            phase, slope = q * (outer - inner), 1 + loss * inner
            value = (inner * mpmath.cosh(phase) + slope * mpmath.sinh(phase) / q) / outer
            gradient = (inner * q * mpmath.sinh(phase) + slope * mpmath.cosh(phase) - value) / outer
            return (outer**3 - inner**3) / (3 * outer**2 * ALPHA) / (gradient + loss * value)

        return mpmath.invertlaplace(transform, time, method="talbot")

    def rise(inner):
        model = sf.FlashModel(sf.SphericalShell(inner, 2e-3, "inward"), sf.InstantPulse(), ALPHA, biot=biot)
        return sf.simulate(model, [0.005])[0]

    with mpmath.workdps(30):
        step = mpmath.mpf("1e-14")
        slope = float((exact(step, 0.005) - exact(0, 0.005)) / step)
    assert jax.grad(rise)(0.0) == close(slope, abs=1e-3)
