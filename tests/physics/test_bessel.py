import jax.numpy as jnp
import numpy as np
from scipy import special

from shellflash_jax.physics.bessel import bessel_pair


def test_bessel_functions_against_scipy():
    roots = np.append(np.geomspace(1e-8, 1, 20), np.linspace(1, 150, 999))
    j0, jinc = bessel_pair(jnp.asarray(roots**2), 150)
    np.testing.assert_allclose([j0, jinc], [special.j0(roots), 2 * special.j1(roots) / roots], atol=1e-13)
