"""What a researcher builds on: reverse mode, Diffrax's parts, open classes, the likelihood,
tables and GPUs.
"""

import re

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import ALPHA, PULSE, SLAB, TIMES, close, reference, shot
from jax.flatten_util import ravel_pytree
from scipy import integrate, linalg, stats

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


def test_no_array_in_the_adjoint_has_a_row_of_nodes_for_each_weight():
    shapes = re.compile(r"f64\[(?:\d+,)*(?:15,17|17,15)[,\]]")
    solver = sf.FiniteVolume(17, 1e-7)
    assert shapes.search(jax.jit(jax.jacfwd(lambda at: loss(at, solver))).lower(POINT).as_text("hlo"))
    assert not shapes.search(jax.jit(jax.grad(lambda at: loss(at, solver))).lower(POINT).as_text("hlo"))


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


class Gaussian(sf.AbstractPulse):
    width: jax.Array

    def flux(self, times):
        return 7 * jnp.exp(-(((times / self.width) - 5) ** 2) / 2)

    @property
    def span(self):
        return 10 * self.width


def test_a_users_pulse_needs_only_flux_and_span():
    pulse, order = Gaussian(jnp.asarray(5e-4)), np.arange(1, 200)

    def arriving(time, now):
        rise = 1 + 2 * np.sum((-1.0) ** order * np.exp(-((order * np.pi) ** 2) * ALPHA * (now - time) / 4e-6))
        return stats.norm.pdf(time, 2.5e-3, 5e-4) * rise

    times = np.array([6e-3, 0.01, 0.02])
    exact = [integrate.quad(arriving, 0, 5e-3, (now,))[0] for now in times]
    model = sf.FlashModel(SLAB, pulse, ALPHA)
    np.testing.assert_allclose(sf.simulate(model, times), exact, atol=3e-6)
    np.testing.assert_allclose(sf.simulate(model, times, solver=sf.FiniteVolume(201)), exact, atol=5e-5)
    free = ("diffusivity", "amplitude", "pulse.width")
    found = sf.fit(shot(pulse=pulse), SLAB, Gaussian(jnp.asarray(4e-4)), free=free)
    assert (found.diffusivity, found.parameters["pulse.width"]) == close((ALPHA, 5e-4))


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


@pytest.mark.parametrize("kind", ["white", "per sample", "mixture", "matrix"])
def test_the_likelihood_is_scipys_for_the_samples_used(kind):
    times, lags, sigma = TIMES[::20], np.arange(51), np.linspace(0.01, 0.03, 51)
    mixed = 4e-4 * linalg.toeplitz(0.3 * (lags == 0) + 0.7 * 0.8**lags)
    noise, matrix = {
        "white": (0.02, 4e-4 * np.eye(51)),
        "per sample": (sigma, np.diag(sigma**2)),
        "mixture": (sf.Noise(0.02, [0, 0.8], shares=[0.3, 0.7]), mixed),
        "matrix": (mixed, mixed),
    }[kind]
    used, signal = lags % 7 != 3, shot(times=times, noise=0.02).signal
    curve = sf.Thermogram(times, np.where(used, signal, np.nan), used)

    def ours(factor):
        return sf.log_likelihood(sf.FlashModel(SLAB, PULSE, ALPHA * factor), curve, noise)

    def scipys(factor):
        mean = shot(diffusivity=ALPHA * factor, times=times).signal
        return stats.multivariate_normal(mean[used], matrix[used][:, used]).logpdf(signal[used])

    assert ours(1.0) == close(scipys(1.0), rel=1e-10)
    assert jax.grad(ours)(1.0) == close((scipys(1 + 1e-5) - scipys(1 - 1e-5)) / 2e-5, rel=1e-5)


def test_results_become_data_frames():
    curve = shot(biot=0.1, noise=0.01)
    analysis = sf.analyze(sf.Shot(curve=curve, file="one", thickness=2e-3, pulse=PULSE, temperature=300.0))
    for of in ("shots", "series"):
        assert pd.DataFrame(analysis.columns(of)).diffusivity.tolist() == [analysis.shots[0].diffusivity]
    assert pd.DataFrame(analysis.shots[0].budget.columns()).name.tolist() == ["model", "signal noise"]
    assert (
        pd.DataFrame(sf.compare(curve, SLAB, PULSE).columns()).set_index("estimator").status["integral"]
        == "cooling"
    )
    batch = sf.fit_batch(sf.Thermogram(TIMES, np.array([curve.signal, 0 * TIMES])), SLAB, PULSE)
    frame = pd.DataFrame(batch.columns())
    assert (frame.status.tolist(), frame.biot[0]) == (["ok", "no_rise"], batch.parameters["biot"][0])


def modelled(factor, **solver):
    disc = sf.Disc(2e-3, 1e-2, spot=5e-3) if not solver else SLAB
    return sf.FlashModel(disc, PULSE, ALPHA * factor, biot=0.1 * factor, response_time=1e-3 * factor)


ON_A_GPU = {
    "simulate": lambda factor: sf.simulate(modelled(factor), TIMES).sum(),
    "finite volumes": lambda factor: sf.simulate(
        modelled(factor, mesh=1), TIMES, solver=sf.FiniteVolume(21)
    ).sum(),
    "adjoint": lambda factor: loss(POINT * factor),
    "bound": lambda factor: sf.cramer_rao_bound(modelled(factor), TIMES, sf.Noise(0.01, 0.5)),
    "likelihood": lambda factor: sf.log_likelihood(modelled(factor), sf.Thermogram(TIMES, TIMES), 0.01),
    "fit": lambda factor: sf.fit(sf.Thermogram(TIMES, TIMES * factor), sf.Slab(2e-3 * factor), PULSE).value,
}


@pytest.mark.parametrize("name", ON_A_GPU)
def test_values_and_gradients_export_for_cuda_with_exact_products(name, as_for_a_gpu):
    as_for_a_gpu()
    module = jax.export.export(jax.jit(jax.value_and_grad(ON_A_GPU[name])), platforms=["cuda"])(
        1.0
    ).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert products and [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []
    assert "callback" not in module
