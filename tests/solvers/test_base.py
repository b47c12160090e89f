import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import ALPHA, PULSE, SLAB, close, reference, shot

import shellflash_jax as sf


class Pipe(sf.AbstractGeometry):
    bore: jax.Array
    thickness: jax.Array

    def wall(self, unknown):
        return sf.CylindricalShell(self.bore / 2, self.bore / 2 + self.thickness).wall(unknown)


class Parker(sf.AbstractSolver):
    def rise(self, model, times):
        order, scaled = np.arange(1, 40)[None], jnp.maximum(times / model.wall.time_scale, 0.005)[:, None]
        return 1 + 2 * jnp.sum((-1.0) ** order * jnp.exp(-((order * np.pi) ** 2) * scaled), axis=1)


def test_a_users_geometry_and_solver():
    model, exact = reference("cylinder_loss")
    assert sf.fit(exact, Pipe(jnp.asarray(2e-3), jnp.asarray(2e-3)), model.pulse).diffusivity == close(ALPHA)
    model, exact = reference("slab_instant")
    options = {"free": ("diffusivity", "amplitude"), "solver": Parker()}
    assert sf.fit(exact, SLAB, model.pulse, **options).diffusivity == close(ALPHA)
    with pytest.raises(sf.FlashError, match="filters"):
        sf.fit(exact, SLAB, model.pulse, response_time=1e-3, **options)


class Scaled(sf.AbstractSolver):
    leak: float

    def rise(self, model, times):
        return sf.Modal().rise(model, times) * jnp.exp(-self.leak * times)


def test_a_solvers_field_can_be_freed():
    times = np.linspace(0, 0.1, 300)
    curve = sf.Thermogram(times, shot(times=times).signal * np.exp(-3 * times))
    found = sf.fit(curve, SLAB, PULSE, solver=Scaled(1.0), free=("diffusivity", "amplitude", "solver.leak"))
    assert (found.diffusivity, found.parameters["solver.leak"]) == close((ALPHA, 3.0))
    np.testing.assert_allclose(sf.simulate(found.model, times), curve.signal, atol=1e-7)
