"""The quickest path, for curves that share their times and differ only in the unknown, the loss and linear
terms.

The curve is a Chebyshev series in the logarithms of the unknown and of the Biot number, and all such curves
lie close to a space of a few dozen shapes. The table depends on the times and not on the signals, so no curve
can affect another's result.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from numpy.polynomial import chebyshev
from scipy import ndimage

from ..fitting.problem import FitProblem
from ..fitting.verdict import lag_variable
from ..noise.estimation import correlations, in_blocks
from ..noise.model import autoregressive_forms
from ..physics import paths
from ..physics.model import FlashModel
from ..physics.thermogram import Thermogram
from ..runtime.arrays import AnyArray, altered, namespace, on_device, on_host
from ..runtime.compiled import compiled
from ..runtime.module import Module
from .kept import kept

_LAGS = (1 / 100, 1 / 1.5)  # relative to the record
_LARGEST_BIOT, _BIOT_KNEE = 3.0, 0.1

# Chebyshev terms, points of the grid that is checked and searched, and shapes; without and with loss.
_SIZES = {False: ((28, 1), (48, 1), 24), True: ((28, 16), (48, 8), 36)}
# Cells along both axes, and the terms of each one's Taylor series.
_CELLS = {False: ((128, 1), (5, 1)), True: ((128, 48), (4, 4))}

Pieces = Float[Array, "unknown_cells biot_cells unknown_order biot_order shapes"]


class Axes(Module):
    """Maps the table's two coordinates, each from −1 to 1, to the unknown and the Biot number."""

    model: FlashModel
    log_range: Float[Array, " 2"]

    def __call__(self, position: Float[Array, " 2"]) -> Float[Array, " 2"]:
        low, high = self.log_range
        first, second = (position + 1) / 2
        biot = _BIOT_KNEE * jnp.expm1(second * np.log1p(_LARGEST_BIOT / _BIOT_KNEE))
        return jnp.array([lag_variable(self.model, jnp.exp(low + (high - low) * first)), biot])


def _taylor_terms(terms: int, cells: int, order: int) -> Float[np.ndarray, "cells order terms"]:
    """From a Chebyshev series to its Taylor coefficients at the centre of each cell."""
    centres = (2 * np.arange(cells) + 1) / cells - 1
    identity = np.eye(terms)
    slopes = [
        chebyshev.chebval(centres, chebyshev.chebder(identity, power)).T / math.factorial(power)
        for power in range(order)
    ]
    return np.stack(slopes, axis=1)


def local_shape(pieces: Pieces, position: Float[AnyArray, " axes"]) -> tuple[Array, Array]:
    """The unit curve's coordinates in the basis, and their derivatives [axes, shapes] by the position."""
    xp = namespace(pieces, position)
    cells = np.array(pieces.shape[:2])
    both = xp.append(position, 0)[:2]
    cell = xp.clip(((both + 1) / 2 * cells).astype(int), 0, cells - 1)
    x, y = both - (2 * cell + 1) / cells + 1
    own = pieces[cell[0], cell[1]]

    def horner(terms: Any, at: Array) -> tuple[Array, Array]:
        value = terms[-1]
        slope = 0 * terms[-1]
        for term in terms[-2::-1]:
            slope = slope * at + value
            value = value * at + term
        return value, slope

    values, slopes = zip(*(horner(list(row), y) for row in own), strict=True)
    value, slope = horner(values, x)
    return value, xp.stack([slope, horner(slopes, x)[0]][: len(position)])


class ReducedModel(Module):
    """`pieces` hold the curve's coordinates in `basis`, as a Taylor series in each cell. `errors` is the
    table's distance from the true curve around each point of the `grid`, and `templates` are the unit curves
    there, less any free baseline.
    """

    free: tuple[str, ...] = eqx.field(static=True)
    baseline_names: tuple[str, ...] = eqx.field(static=True)
    axes: Axes
    mask: Bool[Array, " samples"] | None
    known_baseline: Float[AnyArray, " samples"]
    basis: Float[AnyArray, "shapes samples"]
    baselines: Float[AnyArray, "baselines shapes"]
    baseline_sizes: Float[AnyArray, " baselines"]
    pieces: Pieces
    grid: Float[AnyArray, "points 2"]
    templates: Float[AnyArray, "points shapes"]
    errors: Float[AnyArray, "unknown_points biot_points"]
    noise_forms: Float[AnyArray, "parts shapes shapes"]
    noise_given: bool = eqx.field(static=True)


def baseline_names(model: FlashModel) -> list[str]:
    """The parameters that each add a fixed shape to the signal."""
    return ["offset", *(effect.name for effect in model.acting if effect.adds_a_baseline)]


def _baseline_shapes(model: FlashModel, times: np.ndarray) -> dict[str, np.ndarray]:
    shapes = {"offset": np.ones(len(times))}
    for effect in model.acting:
        if effect.adds_a_baseline:
            shapes[effect.name] = np.asarray(altered(effect, **{effect.name: 1.0}).baseline(times))  # type: ignore[arg-type]
    return shapes


@compiled
def _true_curves(problem: FitProblem, first: ArrayLike, second: ArrayLike) -> Any:
    """The range of the first axis, and the curves [first, second, samples] of amplitude 1 at
    these positions.
    """
    curve = problem.restricted
    nothing = dict.fromkeys(baseline_names(problem.model), 0.0)
    model = problem.model.replace(amplitude=1.0, **nothing)
    known, factor = model.geometry.lag_terms()
    end = jnp.max(jnp.where(curve.used, curve.times, 0)) - model.delay
    # An unknown layer has at least a twentieth of the known layers' lag.
    axes = Axes(model, jnp.log(jnp.maximum(end * jnp.array(_LAGS) - known, known / 20) / factor))

    def rise(first: ArrayLike, second: ArrayLike) -> Array:
        values = {model.unknown: axes(jnp.array([first, 0]))[0]}
        if "biot" in problem.free:
            values["biot"] = axes(jnp.array([0, second]))[1]
        return problem.solver.signal(paths.replace(model, values), curve.times) * curve.used

    curves = jax.lax.map(lambda second: jax.vmap(rise, (0, None))(first, second), second)
    return axes.log_range, curves.swapaxes(0, 1)


def tabulate(problem: FitProblem) -> ReducedModel | None:
    """None if the model fails on these times. Where each slab has its own thickness, the table is for 1 m."""
    model = problem.model
    if np.ndim(model.geometry.thickness):
        model = model.replace(geometry=altered(model.geometry, thickness=np.ones(())))
    times = np.asarray(problem.curve.times, float)
    shared = on_host(
        problem.replace(model=model, curve=Thermogram(times, np.zeros_like(times), problem.curve.mask))
    )
    return kept((shared.model, shared.solver, shared), lambda: _build(shared))


def _build(problem: FitProblem) -> ReducedModel | None:
    model = problem.model
    curve = problem.restricted
    times = np.asarray(curve.times)
    used = np.asarray(curve.used)
    has_loss = "biot" in problem.free
    terms, points, size = _SIZES[has_loss]
    nodes = [chebyshev.chebpts1(count) for count in terms]
    log_range, at_nodes = on_host(_true_curves(problem, *nodes))
    at_nodes = at_nodes.astype(float)
    if not (np.isfinite(at_nodes).all() and np.sum(used & (times > 0)) >= size):
        return None

    lines = {name: shape * used for name, shape in _baseline_shapes(model, times).items()}
    free_lines = [name for name in lines if name in problem.free]
    baselines = np.array([lines[name] for name in free_lines]).reshape(-1, len(times))
    known_baseline = np.zeros(len(times))
    for name in lines.keys() - free_lines:
        known_baseline += float(getattr(model, name)) * lines[name]
    basis = _leading_shapes(at_nodes.reshape(-1, len(times)), baselines, size)

    # A Chebyshev series is exact but slow to sum, so each small cell gets its Taylor series.
    to_series = [np.linalg.inv(chebyshev.chebvander(x, len(x) - 1)) for x in nodes]
    series = _along_both_axes(to_series, at_nodes @ basis.T)
    along = [_taylor_terms(*sizes) for sizes in zip(terms, *_CELLS[has_loss], strict=True)]
    pieces = np.einsum("iam,jbn,mns->ijabs", *along, series, optimize=True)

    checks = [np.linspace(-1, 1, count) for count in points]
    grid = np.stack(np.meshgrid(*checks, indexing="ij"), axis=-1).reshape(-1, 2)
    tabled = np.array([local_shape(pieces, position)[0] for position in grid]).reshape(*points, size)
    true = np.asarray(_true_curves(problem, *checks)[1], float)
    errors = ndimage.maximum_filter(np.linalg.norm(tabled @ basis - true, axis=-1), size=3)

    templates = tabled.reshape(-1, size).copy()
    templates[:, : len(baselines)] = 0
    templates /= np.linalg.norm(templates, axis=1, keepdims=True) + 1e-30
    if problem.noise is None:
        rho = correlations(in_blocks(times).size)
        noise_forms = autoregressive_forms(basis, rho, np.eye(len(rho)))
    else:
        noise_forms = on_host(problem.noise).propagate(basis)[None]
    table = ReducedModel(
        free=problem.free,
        baseline_names=tuple(free_lines),
        axes=Axes(model, log_range),
        mask=curve.mask,
        known_baseline=known_baseline,
        basis=basis,
        baselines=baselines @ basis.T,
        baseline_sizes=abs(baselines).max(axis=1),
        pieces=pieces,
        grid=grid,
        templates=templates,
        errors=errors,
        noise_forms=noise_forms,
        noise_given=problem.noise is not None,
    )
    return on_device(table)


def _leading_shapes(curves: np.ndarray, baselines: np.ndarray, size: int) -> np.ndarray:
    """Orthonormal rows: the baselines first, then a basis for what matters most of the curves."""
    sketch = np.random.default_rng(0).standard_normal((min(2 * size, len(curves)), len(curves))) @ curves
    span, _ = np.linalg.qr(np.vstack([baselines, sketch]).T)
    rest = span[:, len(baselines) :]
    ranked = np.linalg.svd(curves @ rest, full_matrices=False)[2] @ rest.T
    return np.vstack([span[:, : len(baselines)].T, ranked])[:size]


def _along_both_axes(matrices: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    return np.tensordot(matrices[0], matrices[1] @ values, axes=1)
