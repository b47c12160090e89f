"""The best precision that a planned measurement allows."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ..errors import FlashError
from ..fitting.problem import DEFAULT_FREE, resolve_free
from ..fitting.search.matrices import invert, is_singular
from ..noise.model import Noise, NoiseLike, as_noise
from ..physics import paths
from ..physics.checks import as_float
from ..physics.model import FlashModel
from ..runtime.arrays import Array, concrete, is_only_differentiated, is_traced
from ..runtime.compiled import compiled
from ..runtime.padding import pad_times, padded_length
from ..solvers.base import AbstractSolver, check_times, nan_unless_valid
from ..solvers.model_curve import TracedCurve
from ..solvers.simulate import default_solver
from .quantities import free_name


@compiled
def _bound(curve: TracedCurve, noise: Noise, samples: Array) -> Array:
    values = jnp.array(paths.get_all(curve.model, curve.names))
    sizes = jax.lax.stop_gradient(jnp.where(values == 0, 1, jnp.abs(values)))
    whitened, _ = noise._innovations(
        curve.linearise(values)[1] * sizes[None], jnp.arange(len(curve.times)) < samples
    )
    information = whitened.T @ whitened
    inverse = invert(information)
    deviation = jnp.where(
        is_singular(information, inverse, 0)[0], jnp.inf, sizes[0] * jnp.sqrt(inverse[0, 0])
    )
    return nan_unless_valid(deviation, curve.model, curve.times)


def cramer_rao_bound(
    model: FlashModel,
    times: Float[ArrayLike, " samples"],
    noise: NoiseLike,
    *,
    free: Iterable[str] = DEFAULT_FREE,
    solver: AbstractSolver | None = None,
    of: str | None = None,
) -> Float[Array, ""]:
    """The least standard deviation that any unbiased estimate of a parameter can have.

    It can be differentiated and mapped over models and times, so as to choose a design before measuring.

    Args:
        model: The true model.
        times: Of the samples (s).
        noise: A `Noise` or a sigma.
        free: The parameters that are all unknown.
        solver: As for `simulate`.
        of: The free parameter. By default it is the sample's unknown, or a size that is free in its place.

    Returns:
        The bound, in SI. It is infinite if no curve could tell the free parameters apart.

    Raises:
        FlashError: If `of` is not free, or the noise does not suit the times.

    Examples:
        >>> round(100 * float(sf.cramer_rao_bound(model, times, 0.01)) / 91.8e-6, 1)  # per cent
        0.3
    """
    times = as_float(times, "times")
    check_times(times)
    free = free if isinstance(free, str) else tuple(free)
    for name in free:
        parameter = model.parameters.get(name)
        if parameter and name not in model.values and parameter.neutral in (None, np.inf) and parameter.start:
            raise FlashError(f"The bound depends on the value of {name}; give it to the model.")
    model = model.switched_on(free)
    names = resolve_free(model, free)
    first = free_name(of, model.unknown, names)
    if of is None and not first.startswith("geometry."):
        first = model.unknown
    names = tuple(dict.fromkeys([first, *names]))
    solver = solver or default_solver(model.nonlinear is not None)
    samples = len(times)
    times, noise = concrete((times, as_noise(noise, len(times))))
    if not is_traced((model, times, noise)) or is_only_differentiated((model, times, noise)):
        times = pad_times(times, padded_length(samples))
        noise = noise._padded(padded_length(samples))
    return _bound(TracedCurve(model, names, solver, times), noise, np.asarray(samples))
