"""The best precision that a planned measurement allows."""

from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..errors import FlashError
from ..estimators.entry import unknown_of
from ..estimators.linear import invert, is_singular
from ..estimators.noise import Noise, NoiseLike, as_noise
from ..estimators.parameters import DEFAULT_FREE, resolve_free
from ..physics import paths
from ..physics.checks import as_float
from ..physics.model import FlashModel
from ..solvers.base import AbstractSolver, check_times, nan_unless_valid
from ..solvers.simulate import default_solver


@eqx.filter_jit
def _bound(
    model: FlashModel, times: Array, noise: Noise, names: tuple[str, ...], solver: AbstractSolver
) -> Array:
    def signal(values: Array) -> Array:
        return solver.signal(paths.replace(model, dict(zip(names, values, strict=True))), times)

    values = jnp.array([paths.get(model, name) for name in names])
    sizes = jax.lax.stop_gradient(jnp.where(values == 0, 1, jnp.abs(values)))
    whitened = noise.whiten(jax.jacfwd(signal)(values) * sizes[None])
    information = whitened.T @ whitened
    inverse = invert(information)
    deviation = jnp.where(
        is_singular(information, inverse, 0)[0], jnp.inf, sizes[0] * jnp.sqrt(inverse[0, 0])
    )
    return nan_unless_valid(deviation, model, times)


def cramer_rao_bound(
    model: FlashModel,
    times: Float[ArrayLike, " samples"],
    noise: NoiseLike,
    *,
    free: Iterable[str] = DEFAULT_FREE,
    solver: AbstractSolver | None = None,
) -> Float[Array, ""]:
    """The least standard deviation (SI) of any unbiased estimate of the sample's unknown, when the `free`
    parameters are all unknown. It is infinite if no curve could tell them apart.

    It can be differentiated and mapped over models and times, so as to choose a design before measuring.
    """
    times = as_float(times, "times")
    check_times(times)
    if model.geometry.unknown is None:
        raise FlashError("The wall has no unknown; set one diffusivity or contact_resistance to None.")
    names = tuple(dict.fromkeys([unknown_of(model), *resolve_free(model, free)]))
    solver = solver or default_solver(model.nonlinear is not None)
    return _bound(model, times, as_noise(noise, len(times)), names, solver)
