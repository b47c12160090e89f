"""One curve's fit in the reduced model, and the checks that decide whether it stands."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial.chebyshev import chebder

from ..fitting.matrices import invert
from ..fitting.problem import unknown_of
from ..fitting.starting_values import RISE_EVIDENCE
from ..noise.estimation import estimate_noise
from ..solvers.modes import chebyshev
from .reduced_model import ReducedModel
from .rows import Row

# The table's error may move an estimate by this share of its standard uncertainty at the most.
_ALLOWED_ERROR = 0.02
# Beyond this relative uncertainty the full model decides whether the curve determines the parameters.
_WELL_DETERMINED = 0.15


def _polynomials(x: Array, count: int) -> Float[Array, "2 count"]:
    """Chebyshev polynomials and their derivatives."""
    values = chebyshev(x, count)
    return jnp.stack([values, values[:-1] @ chebder(np.eye(count))])


def _shape(table: ReducedModel, position: Float[Array, " axes"]) -> tuple[Array, Array]:
    """The unit curve's coordinates in the basis, and their derivatives [axes, shapes] by the position."""
    first, second, _ = table.series.shape
    partial = jnp.tensordot(_polynomials(position[0], first), table.series, axes=1)
    if second == 1:
        return partial[0, 0], partial[1]
    values, slopes = _polynomials(position[1], second)[:, :, None]
    return (values * partial[0]).sum(0), jnp.stack(
        [(values * partial[1]).sum(0), (slopes * partial[0]).sum(0)]
    )


def fit_reduced(signal: Float[Array, " samples"], table: ReducedModel) -> tuple[Row, Bool[Array, ""]]:
    """The fit, and whether it may stand in for the full model's."""
    model, lossy, lines = table.axes.model, "biot" in table.free, len(table.baselines)
    axes, scalable = 1 + lossy, "amplitude" in table.free
    signal = signal.astype(float) - table.known_baseline
    if table.mask is not None:
        signal = jnp.where(table.mask, signal, 0)
    projection = table.basis @ signal
    # Free baselines fill the first shapes exactly, so the other parameters are fitted to the rest.
    data = projection[lines:]
    size = jnp.linalg.norm(data)

    def linearised(position: Array) -> tuple[Array, Array, Array]:
        shape, slopes = _shape(table, position)
        amplitude = (
            jnp.sum(shape[lines:] * data) / jnp.sum(shape[lines:] ** 2) if scalable else model.amplitude
        )
        jacobian = amplitude * (jnp.vstack([slopes, shape[None]]) if scalable else slopes)
        return amplitude, projection - amplitude * shape, jacobian

    def gram(rows: Array) -> Array:
        return jnp.sum(rows[:, None] * rows[None], axis=-1)

    def improve(position: Array, _: Any) -> Any:
        _, misfit, jacobian = linearised(position)
        rows = jacobian[:, lines:] / size
        normal, gradient = gram(rows), jnp.sum(rows * misfit[None, lines:], axis=1) / size
        held = (
            jnp.zeros(len(rows), bool).at[1].set((position[1] <= -1) & (gradient[1] < 0)) if lossy else None
        )
        step = jnp.sum(invert(normal, held) * gradient[None], axis=1)
        return jnp.clip(position + step[:axes], -1, 1), None

    start = table.grid[jnp.argmax(jnp.abs(table.templates @ projection)), :axes]
    position, _ = jax.lax.scan(improve, start, length=5 if lossy else 3)
    amplitude, misfit, jacobian = linearised(position)
    residuals = signal - (projection - misfit.at[:lines].set(0)) @ table.basis

    to_baselines = jnp.linalg.inv(table.baselines[:, :lines]).T if lines else jnp.zeros((0, 0))
    rows = jnp.vstack([jacobian / size, table.baselines])
    influence = jnp.sum(invert(gram(rows))[:, :, None] * rows[None], axis=1)
    influence = influence.at[: len(jacobian)].divide(size)
    count = len(signal) if table.mask is None else table.mask.sum()
    squares = jnp.sum(residuals**2)
    parts = jnp.ones(1)
    if not table.noise_given:
        noise = estimate_noise(residuals, table.mask, len(table.free))
        parts = noise.sigma**2 * noise.shares
    spread = jnp.einsum("pk,rkl->prl", influence, table.noise_forms)
    deviations = jnp.sqrt(jnp.sum(spread * influence[:, None] * parts[None, :, None], axis=(1, 2)))

    both = jnp.append(position, jnp.zeros(2 - axes))
    values, slopes = jax.jvp(table.axes, (both,), (jnp.ones(2),))
    names = [unknown_of(model), *["biot"] * lossy, *["amplitude"] * scalable]
    names += [name for name in ("offset", "drift") if name in table.free]
    values = jnp.concatenate(
        [values[:axes], jnp.full(int(scalable), amplitude), to_baselines @ misfit[:lines]]
    )
    scales = jnp.concatenate(
        [jnp.abs(slopes[:axes]), jnp.full(int(scalable), jnp.abs(amplitude)), jnp.ones(lines)]
    )
    uncertainties = deviations * scales

    sigma = jnp.sqrt(squares / count)
    cell = jnp.round((both + 1) / 2 * (np.array(table.errors.shape) - 1)).astype(int)
    left = improve(position, None)[0] - position
    height = size / jnp.sqrt(count)
    widths = {names[0]: values[0], "biot": 0.5 + values[1 * lossy], "amplitude": amplitude, "offset": height}
    widths["drift"] = height / jnp.abs(table.baselines[-1]).max() if lines else height
    stands = (
        (jnp.abs(position[0]) < 1)
        & (position[-1] < 1)
        & (jnp.abs(amplitude) * table.errors[cell[0], cell[1]] < _ALLOWED_ERROR * sigma)
        & jnp.all(jnp.abs(left) < _ALLOWED_ERROR / 2 * deviations[:axes])
        & jnp.all(uncertainties < _WELL_DETERMINED * jnp.abs(jnp.array([widths[name] for name in names])))
        & ((size / sigma) ** 2 > 10 * RISE_EVIDENCE)
    )
    order = np.array([names.index(name) for name in table.free])
    return Row(
        values[0], uncertainties[0], jnp.zeros((), jnp.int32), values[order], uncertainties[order]
    ), stands
