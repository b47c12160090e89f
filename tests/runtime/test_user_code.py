"""A user's code is followed when a variable that it reads changes, and an unchanged call compiles nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import ALPHA, FOUR, PULSE, SLAB, TIMES, close, compilations, shot

import shellflash_jax as sf
from shellflash_jax.runtime import cache, compiled

NOTEBOOK = {}
COARSE = sf.FiniteVolume(21, 1e-7)


class Block(sf.AbstractPulse):
    def flux(self, times):
        return jnp.ones_like(times)

    @property
    def span(self):
        return NOTEBOOK["width"]


class Gain(sf.AbstractEffect):
    tilt: jax.Array = sf.AbstractEffect.parameter(prior_width=0.1)

    def distort(self, rise, times, model):
        return rise(times) * (1 + self.tilt * NOTEBOOK["factor"])


@pytest.mark.slow
def test_a_law_follows_a_number_and_an_array_changed_in_place():
    table = np.array([1.0, 1.0])

    def law(kelvin):
        return NOTEBOOK["scale"] + jnp.interp(kelvin, jnp.array([300.0, 400.0]), table)

    def rise(law):
        laws = sf.Nonlinearity(300, conductivity=law)
        return sf.simulate(sf.FlashModel(SLAB, PULSE, ALPHA, 50.0, nonlinear=laws), [0.008], solver=COARSE)[0]

    NOTEBOOK["scale"] = 1.0
    constant = rise(law)
    assert compilations(lambda: rise(law)) == 0
    table[1] = 3.0
    assert rise(law) == close(
        rise(lambda kelvin: 1 + jnp.interp(kelvin, jnp.array([300.0, 400.0]), jnp.array([1, 3])))
    )
    NOTEBOOK["scale"] = 1e9
    assert rise(law) == close(constant)


@pytest.mark.slow
def test_a_pulse_is_followed_by_simulate_fit_and_grad():
    for width in (1e-3, 4e-3):
        NOTEBOOK["width"] = width
        curve = shot(pulse=sf.RectangularPulse(width))
        np.testing.assert_allclose(shot(pulse=Block()).signal, curve.signal, atol=1e-8)
        assert sf.fit(curve, SLAB, Block()).diffusivity == close(ALPHA)

        def rise(factor, pulse):
            return sf.simulate(sf.FlashModel(SLAB, pulse, ALPHA * factor), TIMES)[80]

        assert jax.grad(rise)(1.0, Block()) == close(jax.grad(rise)(1.0, sf.RectangularPulse(width)))
    assert compilations(lambda: sf.fit(curve, SLAB, Block())) == 0


def test_an_effect_is_followed():
    model = sf.FlashModel(SLAB, PULSE, ALPHA, effects=[Gain(tilt=0.5)])
    for factor in (1.0, 2.0):
        NOTEBOOK["factor"] = factor
        assert sf.simulate(model, [1.0])[0] == close(1 + factor / 2)
    assert compilations(lambda: sf.simulate(model, [1.0])) == 0


def test_an_estimator_is_followed_by_monte_carlo():
    def estimator(curve, geometry, pulse):
        return NOTEBOOK["factor"] * curve.signal[-1]

    for factor in (1.0, 2.0):
        NOTEBOOK["factor"] = factor
        drawn = sf.monte_carlo(estimator, shot(), SLAB, PULSE, noise=0.01, draws=200)
        assert drawn.values.mean() == close(factor, rel=0.01)


def test_nothing_is_kept_on_disk_after_an_upgrade_under_a_running_program(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", None)
    monkeypatch.setattr(compiled, "_executables", type(compiled._executables)())
    folder = sf.enable_cache(tmp_path / "cache")
    monkeypatch.setattr(cache, "_STAMPS", cache._STAMPS[1:])
    shot()
    assert list(folder.iterdir()) == []


def test_an_option_that_xla_has_dropped_is_left_out(monkeypatch):
    monkeypatch.setitem(compiled._QUICK_OPTIONS, "xla_cpu_option_of_the_past", True)
    assert compiled.compiled(jnp.cos)(np.zeros(7))[0] == 1


def test_a_law_in_numpy_is_told_the_cure():
    laws = sf.Nonlinearity(300, conductivity=lambda kelvin: np.interp(kelvin, [300, 400], [1, 2]))
    with pytest.raises(sf.FlashError, match=r"jnp\.interp"):
        sf.simulate(sf.FlashModel(SLAB, PULSE, ALPHA, nonlinear=laws), TIMES)


def test_an_effect_whose_baseline_is_written_in_jax():
    class Afterglow(sf.AbstractEffect):
        afterglow: jax.Array = sf.AbstractEffect.parameter(unit="signal", prior_width=0.1)

        def baseline(self, times):
            return self.afterglow * jnp.exp(-times / 0.003)

    curve = sf.Thermogram(TIMES, shot(noise=0.002).signal + 0.2 * np.exp(-TIMES / 0.003))
    found = sf.fit(curve, SLAB, PULSE, effects=[Afterglow()], free=(*FOUR, "afterglow"))
    assert (found.value, found.parameters["afterglow"]) == close((ALPHA, 0.2), rel=0.03)
    assert sf.weigh_effects(curve, SLAB, PULSE, effects=[Afterglow()]).value == close(ALPHA, rel=0.01)


def test_a_solver_without_filters_is_weighed_without_them():
    class Parker(sf.AbstractSolver):
        def rise(self, model, times):
            order = jnp.arange(1, 60)[None]
            shares = jnp.maximum(times[:, None] / model.wall.time_scale, 2e-3)
            return 1 + 2 * jnp.sum((-1) ** order * jnp.exp(-((jnp.pi * order) ** 2) * shares), axis=1)

    setup = shot(pulse=sf.InstantPulse(), noise=0.002, shift=2e-4), SLAB, sf.InstantPulse()
    options = {"solver": Parker(), "free": ("diffusivity", "amplitude", "offset")}
    found = sf.weigh_effects(*setup, **options)
    assert found.value == close(ALPHA, rel=0.01)
    assert "response_time" not in found.effects
    with pytest.raises(sf.FlashError, match="response_time"):
        sf.weigh_effects(*setup, effects=["response_time"], **options)


@pytest.mark.slow
def test_a_law_in_a_partial_follows_the_variable_that_it_reads():
    power = 1.0

    def law(kelvin):
        return (300 / kelvin) ** power

    def rise(conductivity):
        model = sf.FlashModel(
            SLAB, PULSE, ALPHA, 50.0, nonlinear=sf.Nonlinearity(300, conductivity=conductivity)
        )
        return sf.simulate(model, TIMES[:200], solver=sf.FiniteVolume(11))[100]

    wrapped = jax.tree_util.Partial(law)
    before = rise(wrapped)
    power = 0.0
    assert rise(wrapped) > 1.05 * before
