"""Layers, discs, translucency and penetration."""

import itertools

import jax
import numpy as np
import pytest
from cases import ALPHA, CASES, FOUR, PULSE, SHAPES, SLAB, TIMES, close, layered, reference, shot
from hypothesis import given
from hypothesis import strategies as st
from oracles import penetrated_slab_rise, wall_rise
from scipy import optimize, special

import shellflash_jax as sf


def wall(layers, shape="sphere", direction="outward"):
    built = [
        sf.Layer(width, diffusivity=alpha, volumetric_heat_capacity=capacity, contact_resistance=contact)
        for width, alpha, capacity, contact in layers
    ]
    return sf.LayeredWall(built, shape=shape, inner_radius=1e-3, direction=direction)


def lag_of(geometry):
    return float(geometry.wall(None).lag)


@pytest.mark.parametrize(("dimension", "shape"), [(1, "slab"), (3, "sphere")])
def test_contrasts_of_1000_in_conductivity_and_100_in_thickness(dimension, shape):
    for widths, alphas in itertools.product(
        itertools.permutations([2e-3, 2e-5]), itertools.permutations([1e-4, 1e-7])
    ):
        layers = [(widths[0], alphas[0], 2.4e6, 1e-5), (widths[1], alphas[1], 2.4e6, 0.0)]
        geometry = wall(layers, shape)
        lag = lag_of(geometry)
        model, times = (
            sf.FlashModel(geometry, sf.ExponentialPulse(lag / 20), biot=0.2),
            lag * np.array([0.3, 1, 4]),
        )
        exact = [wall_rise(dimension, 1e-3, layers, 0.2, lag / 20, time) for time in times]
        np.testing.assert_allclose(sf.simulate(model, times), exact, atol=1e-7)
        np.testing.assert_allclose(sf.simulate(model, times, solver=sf.FiniteVolume()), exact, atol=1e-4)


def log_uniform(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp)


MATERIAL = st.tuples(log_uniform(3e-5, 3e-3), log_uniform(1e-7, 1e-4), log_uniform(1e6, 4e6))


def scaled_curve(layers, biot, direction="outward"):
    geometry = wall(layers, direction=direction)
    total = sum(width / np.sqrt(alpha) for width, alpha, *_ in layers) ** 2
    model = sf.FlashModel(geometry, sf.ExponentialPulse(total / 50), biot=biot)
    return sf.simulate(model, total * np.array([0.05, 0.5, 5]))


@given(MATERIAL, MATERIAL, st.floats(0, 1e-4), st.floats(0.02, 0.98), st.floats(0, 2))
def test_splitting_a_layer_changes_nothing(first, second, contact, share, biot):
    whole = [(*first, contact), (*second, 0.0)]
    split = [(first[0] * share, *first[1:], 0.0), (first[0] * (1 - share), *first[1:], contact), whole[1]]
    np.testing.assert_allclose(scaled_curve(split, biot), scaled_curve(whole, biot), atol=1e-7)


@given(MATERIAL, MATERIAL, st.floats(0, 1e-4), st.floats(0, 2))
def test_reversing_the_direction_changes_nothing(first, second, contact, biot):
    layers = [(*first, contact), (*second, 0.0)]
    np.testing.assert_allclose(scaled_curve(layers, biot, "inward"), scaled_curve(layers, biot), atol=1e-9)


@pytest.mark.parametrize(
    ("shape", "unknown"),
    list(zip(SHAPES, [(1, "diffusivity"), (0, "contact_resistance"), (0, "diffusivity")], strict=True)),
)
def test_layered_unknown_from_the_exact_curves(shape, unknown):
    model, exact = reference(f"{shape}_layered")
    geometry, truth = layered(CASES[f"{shape}_layered"], unknown=unknown)
    fitted = sf.fit(exact, geometry, model.pulse)
    assert getattr(fitted, unknown[1]) == close(truth, rel=1e-4)
    assert fitted.ok
    assert sf.integral_estimate(exact, geometry, model.pulse, amplitude=1.0).value == close(truth, rel=1e-3)


def test_a_metal_film_on_an_insulator_is_reported_as_barely_seen():
    geometry = wall([(1.5e-3, 1e-6, 2e6, 0.0), (1e-5, None, 3.4e6, 0.0)], "slab")
    for noise in (0, 1e-6):
        curve = shot(geometry, sf.RectangularPulse(2e-3), 1e-4, times=np.linspace(0, 4, 401), noise=noise)
        result = sf.fit(curve, geometry, sf.RectangularPulse(2e-3))
        assert result.status == sf.Status.INSENSITIVE
        assert "barely affects" in result.reason


def test_disc_fit_and_its_slab_limit():
    model, exact = reference("disc_spot")
    result = sf.fit(exact, model.geometry, model.pulse)
    assert (result.diffusivity, result.model.biot) == close((ALPHA, 0.2), rel=1e-6)
    for spot, view, biot in ((1e-3, 1e-3, 0.05), (1e-3, 9e-3, 1.0), (9e-3, 0.0, 0.0)):
        disc = sf.Disc(2e-3, 1e-2, spot=spot, view=view)
        curve = shot(disc, model.pulse, times=exact.times, biot=biot)
        assert sf.fit(curve, disc, model.pulse).diffusivity == close(ALPHA, rel=1e-6)
    like_a_slab = sf.Disc(2e-3, 1e-2, spot=1e-2, view=3e-3, rim_loss=0)
    as_disc, as_slab = (
        shot(sample, model.pulse, times=exact.times, biot=0.3) for sample in (like_a_slab, SLAB)
    )
    np.testing.assert_allclose(as_disc.signal, as_slab.signal, atol=1e-9)


@pytest.mark.parametrize(("diameter", "biot"), [(0.038, 0.3), (0.076, 0.3), (0.004, 5.0), (1.0, 1e-5)])
def test_disc_against_a_long_radial_sum(diameter, biot):
    rim, times = biot * diameter / 4e-3, np.geomspace(5e-4, 0.1 * (diameter / 0.02) ** 2, 40)
    brackets = zip(np.append(0, special.jn_zeros(1, 3999)), special.jn_zeros(0, 4000), strict=True)
    roots = np.array(
        [
            optimize.brentq(lambda x: x * special.j1(x) - rim * special.j0(x), *ends, xtol=1e-15)
            for ends in brackets
        ]
    )
    weights = (2 * special.j1(0.3 * roots) / (0.3 * roots)) ** 2 / (
        special.j0(roots) ** 2 + special.j1(roots) ** 2
    )
    radial = np.exp(-np.outer(times, (2 * roots / diameter) ** 2) * ALPHA) @ weights
    disc = sf.Disc(2e-3, diameter, spot=0.3 * diameter, view=0.3 * diameter)
    as_disc, as_slab = (
        shot(sample, sf.InstantPulse(), times=times, biot=biot).signal for sample in (disc, SLAB)
    )
    np.testing.assert_allclose(as_disc, as_slab * radial, atol=1e-6, rtol=0)


def test_closed_form_on_a_loss_free_disc():
    disc, times = sf.Disc(2e-3, 6e-3, spot=4e-3, view=5e-3), np.linspace(0, 0.2, 1001)
    assert sf.integral_estimate(shot(disc, times=times), disc, PULSE).diffusivity == close(ALPHA, rel=1e-4)


def test_translucent_fit():
    model, exact = reference("slab_translucent")
    found = sf.fit(exact, SLAB, model.pulse, free=(*FOUR, "coupling"))
    assert (found.diffusivity, found.parameters["coupling"]) == close((ALPHA, 0.15), rel=1e-6)
    opaque = sf.fit(reference("slab_paper")[1], SLAB, model.pulse, free=(*FOUR, "coupling"))
    assert opaque.diffusivity == close(ALPHA, rel=1e-6)
    assert opaque.ok


@pytest.mark.parametrize("depth", [2e-6, 1e-4, 4e-4, 2e-3])
def test_penetration(depth):
    model = sf.FlashModel(SLAB, PULSE, ALPHA, penetration=depth)
    rise = sf.simulate(model, TIMES)
    np.testing.assert_allclose(rise, sf.simulate(model, TIMES, solver=sf.FiniteVolume()), atol=1e-5)
    if depth > 1e-5:
        assert rise[40] == close(penetrated_slab_rise(4e-6 / ALPHA, depth / 2e-3, 1e-3, TIMES[40]), abs=1e-7)
        found = sf.fit(sf.Thermogram(TIMES, np.asarray(rise)), SLAB, PULSE, free=(*FOUR, "penetration"))
        assert (found.diffusivity, found.parameters["penetration"]) == close((ALPHA, depth), rel=1e-5)


def test_ranking_picks_the_true_model_even_in_correlated_noise():
    slow = sf.Noise(0.005, 0.9)
    candidates = {"heat loss": {"free": FOUR}, "penetration": {"free": (*FOUR, "penetration")}}
    for truth, parameters in (("heat loss", {}), ("penetration", {"penetration": 7e-4})):
        clean = shot(biot=0.1, **parameters).signal
        curves = [
            sf.Thermogram(TIMES, clean + np.asarray(slow.sample(jax.random.key(seed), 1001)))
            for seed in range(20)
        ]
        picks = [sf.rank_models(curve, SLAB, PULSE, candidates=candidates).best.name for curve in curves]
        assert picks.count(truth) >= 18
