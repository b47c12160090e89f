import re

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import ALPHA, PULSE, SLAB, TIMES, close
from jax.flatten_util import ravel_pytree

import shellflash_jax as sf

FEW_TIMES = np.array([-1e-3, 1.1e-3, 4e-3, 0.01, 0.04])
WEIGHTS, REST = eqx.partition(
    eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=jax.random.key(0)), eqx.is_array
)
FLAT, RESTORE = ravel_pytree(WEIGHTS)
POINT = np.append(FLAT, [1.0, 1.0])


class Network(eqx.Module):
    layers: eqx.nn.MLP

    def __call__(self, kelvin):
        return jnp.exp(jnp.vectorize(self.layers)((kelvin - 300) / 100))


def loss(point, solver=sf.FiniteVolume(15, 1e-9), rise=30.0):  # noqa: B008
    """Of 13 weights, the pulse's width and the shift."""
    laws = sf.Nonlinearity(300, conductivity=Network(eqx.combine(RESTORE(point[:-2]), REST)))
    pulse = sf.RectangularPulse(2e-3 * point[-2])
    model = sf.FlashModel(SLAB, pulse, ALPHA, rise, 0.1, shift=1e-4 * point[-1], nonlinear=laws)
    return jnp.sum((sf.simulate(model, FEW_TIMES, solver=solver) / 30) ** 2)


@pytest.mark.slow
def test_the_adjoint_agrees_with_forward_mode_and_finite_differences():
    both = jax.jit(jax.value_and_grad(lambda at, rise: loss(at, rise=rise)))

    def gradient(at, rise=30.0):
        return both(at, rise)[1]

    steps = 1e-3 * np.eye(len(POINT))
    expected = [(both(POINT + step, 30.0)[0] - both(POINT - step, 30.0)[0]) / 2e-3 for step in steps]
    np.testing.assert_allclose(gradient(POINT), expected, atol=1e-5)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(loss))(POINT), gradient(POINT), atol=1e-10)
    curvature = (gradient(POINT + steps[0]) - gradient(POINT - steps[0])) / 2e-3
    np.testing.assert_allclose(jax.jit(jax.hessian(loss))(POINT)[0], curvature, atol=1e-4)
    # The members of a batch share what is differentiated.
    of_two = jax.jit(
        jax.grad(lambda at: jax.vmap(lambda rise: loss(at, rise=rise))(np.array([30.0, 60.0])).sum())
    )
    np.testing.assert_allclose(of_two(POINT), gradient(POINT) + gradient(POINT, rise=60.0), atol=1e-10)


@pytest.mark.slow
def test_no_array_in_the_adjoint_has_a_row_of_nodes_for_each_weight():
    shapes = re.compile(r"f64\[(?:\d+,)*(?:15,17|17,15)[,\]]")
    solver = sf.FiniteVolume(17, 1e-7)
    assert shapes.search(jax.jit(jax.jacfwd(lambda at: loss(at, solver))).lower(POINT).as_text("hlo"))
    assert not shapes.search(jax.jit(jax.grad(lambda at: loss(at, solver))).lower(POINT).as_text("hlo"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        {"method": diffrax.Kvaerno3(), "adjoint": diffrax.RecursiveCheckpointAdjoint()},
        {"method": diffrax.Tsit5()},
    ],
    ids=["kvaerno3", "tsit5"],
)
def test_stock_solvers_agree_with_the_tuned_one(parts):
    def total(factor, solver):
        model = sf.FlashModel(SLAB, sf.RectangularPulse(2e-3), ALPHA * factor, biot=0.1)
        return sf.simulate(model, FEW_TIMES, solver=solver).sum()

    stock, tuned = (jax.value_and_grad(total)(1.0, sf.FiniteVolume(21, 1e-8, **own)) for own in (parts, {}))
    assert stock == close(tuned, rel=5e-5)


def test_unsuited_diffrax_parts_are_refused():
    for parts in ({"method": diffrax.Euler()}, {"adjoint": diffrax.BacksolveAdjoint()}):
        with pytest.raises(sf.FlashError, match=next(iter(parts))):
            sf.FiniteVolume(**parts)


def modelled(factor, **solver):
    disc = sf.Disc(2e-3, 1e-2, spot=5e-3) if not solver else SLAB
    return sf.FlashModel(disc, PULSE, ALPHA * factor, biot=0.1 * factor, response_time=1e-3 * factor)


ON_A_GPU = {
    "simulate": lambda factor: sf.simulate(modelled(factor), TIMES).sum(),
    "finite volumes": lambda factor: sf.simulate(
        modelled(factor, mesh=1), TIMES, solver=sf.FiniteVolume(21)
    ).sum(),
    "field": lambda factor: sf.FiniteVolume(21).field(modelled(factor, mesh=1), TIMES).rise.sum(),
    "adjoint": lambda factor: loss(POINT * factor),
    "bound": lambda factor: sf.cramer_rao_bound(modelled(factor), TIMES, sf.Noise(0.01, 0.5)),
    "likelihood": lambda factor: sf.log_likelihood(modelled(factor), sf.Thermogram(TIMES, TIMES), 0.01),
    "fit": lambda factor: sf.fit(sf.Thermogram(TIMES, TIMES * factor), sf.Slab(2e-3 * factor), PULSE).value,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_A_GPU)
def test_values_and_gradients_export_for_cuda_with_exact_products(name, as_for_a_gpu):
    as_for_a_gpu()
    module = jax.export.export(jax.jit(jax.value_and_grad(ON_A_GPU[name])), platforms=["cuda"])(
        1.0
    ).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert products and [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []
    assert "callback" not in module
