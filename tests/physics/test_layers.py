import itertools

import numpy as np
import pytest
from cases import CASES, SHAPES, close, layered, reference, shot
from hypothesis import given
from hypothesis import strategies as st
from oracles import wall_rise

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
@pytest.mark.slow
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
