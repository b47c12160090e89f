import jax.numpy as jnp
import numpy as np
import pytest

from shellflash_jax.batch.table.basis import OwnBasis
from shellflash_jax.batch.table.pieces import Pieces


def functions(times):
    return np.array([np.ones_like(times), np.sin(3 * times), np.exp(-(times**2))])


@pytest.mark.parametrize("library", [np, jnp])
def test_sums_by_moments_are_those_over_the_samples(library):
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(-0.2, 1, (3, 200)), axis=1) * [[1.0], [0.5], [2.0]]
    weights, signal = rng.random((2, 3, 200))
    pieces = Pieces.between(-0.4, 2.0, 0.5, 80)
    basis = OwnBasis.of(functions(pieces.times()), pieces)
    in_pieces = pieces.holding(library.asarray(times))
    shapes = functions(times)
    first, second = np.tril_indices(3)
    gram = basis.gram(library.asarray(weights), in_pieces)
    np.testing.assert_allclose(
        gram, (shapes[first] * shapes[second] * weights[None]).sum(axis=2).T, atol=1e-5
    )
    overlaps = basis.overlaps(library.asarray(signal), in_pieces)
    np.testing.assert_allclose(overlaps, (shapes * signal[None]).sum(axis=2).T, atol=1e-5)
    np.testing.assert_allclose(
        basis.signal_of(library.eye(3), in_pieces), np.einsum("ccs->cs", shapes), atol=1e-6
    )
