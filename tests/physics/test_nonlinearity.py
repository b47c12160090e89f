import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import SLAB, close, shell

import shellflash_jax as sf
from shellflash_jax.solvers.heat_balance import HeatBalance

PULSE, TIMES, SOLVER = sf.RectangularPulse(2e-3), np.linspace(0, 0.1, 201), sf.FiniteVolume(31, 1e-7)


class Linear(eqx.Module):
    at_300: float
    slope: float

    def __call__(self, temperature):
        return self.at_300 * (1 + self.slope * (temperature - 300))


def material(energy_density, geometry=SLAB, **changes):
    laws = {"conductivity": Linear(222.0, -1e-3), "specific_heat": Linear(896.0, 2e-3), "temperature": 300}
    return sf.FlashModel.from_material(
        geometry, PULSE, density=2700, energy_density=energy_density, **laws | changes
    )


def test_energy_is_conserved():
    model = material(3e5, shell("sphere"))
    field = SOLVER.field(model, TIMES)
    enthalpy = (field.rise + 1e-3 * field.rise**2) @ field.capacities
    np.testing.assert_allclose(enthalpy / model.amplitude, PULSE.energy(TIMES), atol=1e-5)
    assert field.rise.max() > 100


@pytest.mark.slow
def test_a_weak_pulse_is_linear_and_a_strong_one_is_not():
    biot = 4 * 0.8 * 5.670374419e-8 * 2000**3 * 2e-3 / 222
    laws = {
        "conductivity": lambda kelvin: 222 * 2000 / kelvin,
        "specific_heat": 896,
        "temperature": 2000,
        "emissivity": 0.8,
    }
    weak, strong = material(7, **laws), material(7e5, **laws)
    linear = sf.simulate(sf.FlashModel(SLAB, PULSE, weak.diffusivity, biot=biot), TIMES, solver=SOLVER)
    assert np.abs(sf.simulate(weak, TIMES, solver=SOLVER) / weak.amplitude - linear).max() < 1e-5
    assert np.abs(sf.simulate(strong, TIMES, solver=SOLVER) / strong.amplitude - linear).max() > 0.01


def test_radiation_follows_the_fourth_power():
    """A thin, well-conducting plate cools as one lump."""
    model = material(2e4, sf.Slab(1e-5), conductivity=222, specific_heat=896, emissivity=0.5)
    hot, cooler = 300 + sf.simulate(model, np.array([0.05, 0.0501]), solver=SOLVER)
    expected = 2 * 0.5 * 5.670374419e-8 * (((hot + cooler) / 2) ** 4 - 300**4) / (2700 * 896 * 1e-5)
    assert (hot - cooler) / 1e-4 == close(expected, rel=2e-3)


@pytest.mark.slow
def test_manufactured_solution_converges_at_second_order():
    laws = sf.Nonlinearity(300, conductivity=Linear(1.0, 0.5), heat_capacity=Linear(1.0, 0.3))
    dark = sf.MeasuredPulse([10, 11, 12], [0, 1, 0])
    model = sf.FlashModel(sf.SphericalShell(0.5, 1.5), dark, 1.0, nonlinear=laws)

    def exact(time, depth):
        return time * (1 + jnp.cos(np.pi * depth)) / 2

    def source(time, depth):
        def flow(depth):
            return (0.5 + depth) ** 2 * (1 + 0.5 * exact(time, depth)) * jax.grad(exact, 1)(time, depth)

        return jax.grad(exact)(time, depth) - jax.grad(flow)(depth) / (0.5 + depth) ** 2 / (
            1 + 0.3 * exact(time, depth)
        )

    @eqx.filter_jit
    def error(nodes):
        balance = HeatBalance(model, nodes)

        def rate(time, rise, _):
            return balance(time, rise) + jax.vmap(source, (None, 0))(time, balance.depths)

        rise = sf.FiniteVolume(nodes).integrate(rate, jnp.zeros(nodes), jnp.ones(1), model)
        return jnp.abs(rise[0] - exact(1.0, balance.depths)).max()

    assert np.log2(error(21) / error(41)) == close(2, abs=0.1)


@pytest.mark.slow
def test_optax_fits_a_parameter_inside_a_law():
    truth = material(5e5)
    curve = sf.Thermogram(TIMES, sf.simulate(truth, TIMES, solver=SOLVER))
    guess = sf.Nonlinearity(300, conductivity=Linear(222.0, -5e-4), heat_capacity=Linear(896.0, 2e-3))
    known = {"diffusivity": truth.diffusivity, "amplitude": truth.amplitude, "nonlinear": guess}
    found = sf.fit(
        curve, SLAB, PULSE, free=["conductivity.slope"], solver=SOLVER, optimizer=optax.sgd(0.7), **known
    )
    assert found.parameters["nonlinear.conductivity.slope"] == close(-1e-3, rel=1e-3)
    assert found.ok


def test_modal_refuses_a_nonlinear_model():
    with pytest.raises(sf.FlashError, match="FiniteVolume"):
        sf.simulate(material(7), TIMES, solver=sf.Modal())
