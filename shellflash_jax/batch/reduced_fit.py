"""One curve's fit in the reduced model, and the checks that decide whether it stands."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..fitting.matrices import invert
from ..fitting.status import Status, first_of
from ..fitting.templates import RISE_EVIDENCE
from ..noise.estimation import estimate_noise, in_blocks
from ..runtime.arrays import argmax
from ..runtime.padding import pad
from .reduced_model import ReducedModel, local_shape
from .rows import Row, misfit_of

# The table's error may move an estimate by this share of its standard uncertainty at the most.
_ALLOWED_ERROR = 0.02
# Beyond this relative uncertainty the full model decides whether the curve determines the parameters.
_WELL_DETERMINED = 0.15
# A step leaves an error of about its square, in the table's coordinates.
_MOST_STEPS, _SMALL_STEP = 7, 4e-4


def fit_reduced(
    own: tuple[Float[Array, " samples"], Array | None], table: ReducedModel
) -> tuple[Row, Bool[Array, ""]]:
    """The fit of a signal, with its own thickness if it has one, and whether it may stand in for the full
    model's.
    """
    signal, thickness = own
    model, lossy, lines = table.axes.model, "biot" in table.free, len(table.baselines)
    axes, scalable = 1 + lossy, "amplitude" in table.free
    signal = signal.astype(float)
    if table.mask is not None:
        signal = jnp.where(table.mask, signal, 0)
    projection = table.basis @ signal - table.basis @ table.known_baseline
    # Free baselines fill the first shapes exactly, so the other parameters are fitted to the rest.
    data = projection[lines:]
    size = jnp.linalg.norm(data)

    def linearised(position: Array) -> tuple[Array, Array, Array]:
        shape, slopes = local_shape(table.pieces, position)
        amplitude = (
            jnp.sum(shape[lines:] * data) / jnp.sum(shape[lines:] ** 2) if scalable else model.amplitude
        )
        jacobian = amplitude * (jnp.vstack([slopes, shape[None]]) if scalable else slopes)
        return amplitude, projection - amplitude * shape, jacobian

    def gram(rows: Array) -> Array:
        return jnp.sum(rows[:, None] * rows[None], axis=-1)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, position, *_ = state
        amplitude, misfit, jacobian = linearised(position)
        rows = jacobian[:, lines:] / size
        normal, gradient = gram(rows), jnp.sum(rows * misfit[None, lines:], axis=1) / size
        step = jnp.sum(invert(normal) * gradient[None], axis=1)
        if lossy:  # a Biot number that would fall below zero stops there, and the others adjust
            forced = jnp.zeros(len(rows)).at[1].set(-1 - position[1])
            inverse, rest = invert(normal, np.arange(len(rows)) == 1), gradient - normal[1] * forced[1]
            step = jnp.where(step[1] < forced[1], forced + jnp.sum(inverse * rest[None], axis=1), step)
        misfit -= jnp.sum(step[:, None] * jacobian, axis=0)
        amplitude *= 1 + step[-1] * scalable
        return (
            steps + 1,
            jnp.clip(position + step[:axes], -1, 1),
            jnp.abs(step[:axes]).max(),
            amplitude,
            misfit,
            jacobian,
        )

    matches = jnp.abs(table.templates @ projection)
    start = table.grid[argmax(matches), :axes]
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(linearised, start))
    first: tuple[Array, ...] = (jnp.array(0), start, jnp.ones(()), *blank)
    _, position, last_step, amplitude, misfit, jacobian = jax.lax.while_loop(
        lambda state: (state[0] < _MOST_STEPS) & (state[2] > _SMALL_STEP), improve, first
    )
    # Single precision serves for the noise's statistics, and halves what they read.
    used = in_blocks(np.ones(len(signal), bool) if table.mask is None else table.mask).ravel()
    fitted = (projection - misfit.at[:lines].set(0)) @ pad(table.basis.T, len(used)).T
    residuals = ((pad(signal - table.known_baseline, len(used)) - fitted) * (1 / size)).astype(np.float32)

    to_baselines = jnp.linalg.inv(table.baselines[:, :lines]).T if lines else jnp.zeros((0, 0))
    rows = jnp.vstack([jacobian / size, table.baselines])
    influence = jnp.sum(invert(gram(rows))[:, :, None] * rows[None], axis=1)
    influence = influence.at[: len(jacobian)].divide(size)
    count = len(signal) if table.mask is None else table.mask.sum()
    squares = residuals @ residuals * size**2
    parts = jnp.ones(1)
    if not table.noise_given:
        noise = estimate_noise(residuals, used, len(table.free), is_compact=table.mask is None)
        parts = (size * noise.sigma) ** 2 * noise.shares
    form = jnp.tensordot(parts, table.noise_forms, 1)
    deviations = jnp.sqrt(jnp.sum(influence @ form * influence, axis=1))

    both = jnp.append(position, jnp.zeros(2 - axes))
    values, slopes = jax.jvp(table.axes, (both,), (jnp.ones(2),))
    names = [model.unknown, *["biot"] * lossy, *["amplitude"] * scalable]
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
    height = size / jnp.sqrt(count)
    widths = {names[0]: values[0], "biot": 0.5 + values[1 * lossy], "amplitude": amplitude, "offset": height}
    widths["drift"] = height / jnp.abs(table.baselines[-1]).max() if lines else height
    stands = (
        (jnp.abs(position[0]) < 1)
        & (position[-1] < 1)
        & (jnp.abs(amplitude) * table.errors[cell[0], cell[1]] < _ALLOWED_ERROR * sigma)
        & (last_step <= _SMALL_STEP)
        & (2 * last_step**2 < _ALLOWED_ERROR * deviations[0])
        & jnp.all(uncertainties < _WELL_DETERMINED * jnp.abs(jnp.array([widths[name] for name in names])))
        & ((size / sigma) ** 2 > 10 * RISE_EVIDENCE)
    )
    order = np.array([names.index(name) for name in table.free])
    if thickness is not None:
        values, uncertainties = (part.at[0].multiply(thickness**2) for part in (values, uncertainties))
        stands &= (thickness > 0) & (thickness < np.inf)
    # A camera's background would otherwise all go to the full model, only to be turned down there.
    dark = (
        (matches.max() ** 2 < RISE_EVIDENCE / 2 * sigma**2)
        & (size**2 < 3 * len(data) * sigma**2)
        & (sigma < np.inf)
    )
    numbers = values, uncertainties, misfit_of(residuals, used, amplitude / size)
    values, uncertainties, misfit_size = (jnp.where(dark, np.nan, part) for part in numbers)
    status, stands = first_of((dark, Status.NO_RISE)), stands | dark
    return Row(values[0], uncertainties[0], status, values[order], uncertainties[order], misfit_size), stands
