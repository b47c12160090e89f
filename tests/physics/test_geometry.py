import jax
import numpy as np
import pytest
from cases import close, shell
from oracles import geometric_factor


@pytest.mark.parametrize(("dimension", "shape"), [(2, "cylinder"), (3, "sphere")])
@pytest.mark.parametrize(("x64", "thinnest", "tolerance"), [(True, -6, 1e-11), (False, -2, 1e-4)])
def test_geometric_factor_from_a_thin_wall_to_a_solid_body(dimension, shape, x64, thinnest, tolerance):
    with jax.enable_x64(x64):
        factor = jax.jit(lambda geometry: geometry.lag_terms()[1])
        for inner in [*(2e-3 / np.logspace(thinnest, 9, 46)), 0.0]:
            expected = geometric_factor(dimension, inner, inner + 2e-3)
            assert factor(shell(shape, "inward", inner)) == close(expected, rel=tolerance)
