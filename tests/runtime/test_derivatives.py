"""Every number of every result agrees between eager, jit and vmap, and has the derivative that differences
give.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import ALPHA, PULSE, SLAB, TWO, close, shot

import shellflash_jax as sf

TIMES = np.linspace(-0.01, 0.1, 220)
CURVE = shot(times=TIMES, noise=0.01, biot=0.1, seed=1)
INSULATED = shot(times=TIMES, noise=0.003, seed=2)
DIRECTION = np.random.default_rng(0).normal(0, 0.01, len(TIMES))


def moved(step, curve=CURVE):
    return sf.Thermogram(TIMES, curve.signal + step * DIRECTION), sf.Slab(2e-3 * (1 + 0.1 * step)), PULSE


def model_at(step):
    return sf.FlashModel(moved(step)[1], PULSE, ALPHA, biot=0.1 + 0.01 * step)


def conductivity(step):
    found = sf.integral_estimate(*moved(step, INSULATED))
    return sf.conductivity(found, density=(2700, 10), specific_heat=896)


def robust_with_a_prior(step):
    return sf.fit(*moved(step), loss="cauchy", priors={"biot": (0.098, 0.002)})


def joint(step):
    found = sf.fit_joint([moved(step), moved(-step, INSULATED)], free=("amplitude", "offset", "biot"))
    return found.value, found.uncertainty, found.chi_squared, found.residuals


SLOW = pytest.mark.slow
RESULTS = [
    pytest.param(lambda step: sf.fit(*moved(step)), id="fit", marks=SLOW),
    pytest.param(lambda step: sf.integral_estimate(*moved(step, INSULATED)), id="integral"),
    pytest.param(lambda step: sf.cramer_rao_bound(model_at(step), TIMES, 0.01 + 0.001 * step), id="bound"),
    pytest.param(lambda step: sf.log_likelihood(model_at(step), moved(step)[0], 0.01), id="likelihood"),
    pytest.param(robust_with_a_prior, id="robust with a prior", marks=SLOW),
    pytest.param(lambda step: sf.one_step_estimate(*moved(step)), id="one step", marks=SLOW),
    pytest.param(lambda step: sf.transform_estimate(*moved(step)), id="transform", marks=SLOW),
    pytest.param(lambda step: sf.half_rise_estimate(*moved(step, INSULATED)), id="half rise", marks=SLOW),
    pytest.param(lambda step: sf.rise_ratio_estimate(*moved(step)), id="rise ratio", marks=SLOW),
    pytest.param(lambda step: sf.cooling_ratio_estimate(*moved(step)), id="cooling ratio", marks=SLOW),
    pytest.param(conductivity, id="conductivity", marks=SLOW),
    pytest.param(joint, id="joint", marks=SLOW),
]


@pytest.mark.parametrize("result_at", RESULTS)
def test_every_float_of_a_result(result_at):
    def floats(step):
        return eqx.filter(result_at(step), eqx.is_inexact_array)

    def with_slopes(step):
        return jax.jvp(floats, (step,), (1.0,))

    values, slopes = jax.jit(jax.vmap(with_slopes))(np.zeros(1))
    eager, above, below = (jax.tree.leaves(floats(step)) for step in (0.0, 1e-3, -1e-3))
    rows = zip(jax.tree.leaves_with_path(values), jax.tree.leaves(slopes), eager, above, below, strict=True)
    for (path, value), slope, plain, high, low in rows:
        name, size = jax.tree_util.keystr(path), np.abs(np.nan_to_num(plain, posinf=0)).max()
        np.testing.assert_allclose(value[0], plain, atol=1e-5 * size, err_msg=name)
        if np.isfinite(plain).all():
            difference = (np.asarray(high) - low) / 2e-3
            allowed = 0.02 * np.abs(difference).max() + 1e-4 * size
            np.testing.assert_allclose(slope[0], difference, atol=allowed, err_msg=name)


@pytest.mark.slow
def test_a_fits_statistics_under_plain_grad():
    def statistics(step):
        found = sf.fit(*moved(step), free=TWO, biot=0.1)
        return jnp.log(found.uncertainty) + jnp.log(found.residual_rms) + found.aic / 100

    assert jax.grad(statistics)(0.0) == close((statistics(1e-3) - statistics(-1e-3)) / 2e-3, rel=1e-3)


@pytest.mark.parametrize("estimator", [sf.fit, sf.integral_estimate, sf.transform_estimate])
@pytest.mark.slow
def test_a_dead_curve_leaves_a_shared_gradient_alone(estimator):
    signals = np.stack([INSULATED.signal, np.zeros(len(TIMES)), np.full(len(TIMES), np.nan)])

    def total(thickness):
        found = jax.vmap(lambda one: estimator(sf.Thermogram(TIMES, one), sf.Slab(thickness), PULSE))(signals)
        return jnp.where(found.ok, found.value + found.uncertainty, 0).sum()

    value, slope = jax.jit(jax.value_and_grad(total))(2e-3)
    assert slope == close(2 * value / 2e-3, rel=1e-5)


@pytest.mark.slow
def test_stacked_results_say_their_reasons():
    warming = shot(times=TIMES).signal + 0.1 * TIMES
    signals = np.stack([warming, 0 * TIMES])
    found = jax.vmap(lambda signal: sf.fit(sf.Thermogram(TIMES, signal), SLAB, PULSE))(signals)
    assert found.reason == [sf.Status.OK.reason, sf.Status.NO_RISE.reason]
    assert found.at_bound[0] == ("biot",)
    assert len(found.undetermined) == 2
