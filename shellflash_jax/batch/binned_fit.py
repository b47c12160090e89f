"""One curve's fit on a few dozen bins, for batches whose curves share too little for one table.

A bin keeps the mean and the slope of its samples, as two values at its Gauss points. That loses next to
nothing of a smooth curve, and the model is needed at those points alone.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..fitting.coordinates import Coordinates
from ..fitting.dispatch import prepared
from ..fitting.levenberg_marquardt import levenberg_marquardt
from ..fitting.matrices import invert
from ..fitting.problem import FitProblem
from ..fitting.quadratic import Limits
from ..fitting.residuals import Levels, Misfit, at_optimum
from ..fitting.starting_values import outline, starting_model
from ..fitting.status import Status
from ..fitting.templates import RISE_EVIDENCE
from ..fitting.verdict import sample_status
from ..noise.estimation import estimate_noise
from ..noise.model import Noise
from ..physics.thermogram import Thermogram
from ..runtime.arrays import altered
from .rows import Row, misfit_of
from .tabulated_modes import LARGEST_BIOT, TabulatedModes

BINS = 36
_BEFORE_FLASH = 3
# Bins are even in the logarithm of the time since the flash plus this share of the record.
_KNEE = 0.03
# Relative to the half-rise time, bins must be no wider at that time; nor may the result be less certain.
_WIDEST, _WELL_DETERMINED = 0.25, 0.15
# Below this noise, relative to the rise, the bins' own error would show.
_QUIETEST = 3e-4


class _Bins(NamedTuple):
    """`times`, `values` and `weights` are at the Gauss points. `members` is each sample's bin."""

    members: Int[Array, " samples"]
    times: Float[Array, "bins 2"]
    values: Float[Array, "bins 2"]
    weights: Float[Array, "bins 2"]


def _binned(curve: Thermogram) -> _Bins:
    times, used, after = curve.times, curve.used, BINS - _BEFORE_FLASH
    first, end = jnp.minimum(times[0], 0), jnp.where(used, times, 0).max()
    later = _KNEE * np.expm1(np.log1p(1 / _KNEE) * np.arange(after + 1) / after)
    edges = jnp.append(first * np.linspace(1, 0, _BEFORE_FLASH + 1)[:-1], end * later)
    members = jnp.sum(times[:, None] > edges[None, 1:-1], axis=1, dtype=jnp.int32)
    centres, widths = (edges[1:] + edges[:-1]) / 2, jnp.maximum(jnp.diff(edges), 1e-9 * end)
    x, y, one = (times - centres[members]) / widths[members], curve.signal, used.astype(float)
    # The sums over times go apart from the signal's, since curves may share them.
    parts = [one, one * x, one * x**2, one * x**3], [y, x * y]
    of_times, of_signal = (jax.ops.segment_sum(jnp.stack(part, 1), members, BINS, True).T for part in parts)
    count = of_times[0]
    (mean, square, cube), (level, product) = (
        sums / jnp.maximum(count, 1)[None] for sums in (of_times[1:], of_signal)
    )
    variance = jnp.where(count > 1, square - mean**2, 1e-6)
    half_skew = jnp.where(count > 1, (cube - 3 * mean * square + 2 * mean**3) / variance / 2, 0)
    reach, sides = jnp.sqrt(half_skew**2 + variance), np.array([[-1.0, 1.0]])
    offsets = half_skew[:, None] + sides * reach[:, None]
    slope = jnp.where(count > 1, (product - mean * level) / variance, 0)
    return _Bins(
        members,
        centres[:, None] + widths[:, None] * (mean[:, None] + offsets),
        level[:, None] + slope[:, None] * offsets,
        count[:, None] * (1 - sides * (half_skew / reach)[:, None]) / 2,
    )


def _between_points(bins: _Bins, fitted: Float[Array, "bins 2"], times: Float[Array, " samples"]) -> Array:
    """The curve at every sample: in each bin, the cubic through its two points and their two neighbours."""
    t, y = (jnp.pad(part.ravel(), 1) for part in (bins.times, fitted))
    t = t.at[0].set(2 * t[1] - t[2]).at[-1].set(2 * t[-2] - t[-3])
    y = y.at[0].set(2 * y[1] - y[2]).at[-1].set(2 * y[-2] - y[-3])
    nodes = [t[1:-1:2], t[2::2], t[:-2:2], t[3::2]]
    terms = [y[1:-1:2], y[2::2], y[:-2:2], y[3::2]]
    for order in (1, 2, 3):  # Newton's divided differences
        for place in range(3, order - 1, -1):
            gap = nodes[place] - nodes[place - order]
            terms[place] = (terms[place] - terms[place - 1]) / jnp.where(gap == 0, 1, gap)
    own = jnp.stack([*nodes[:3], *terms], axis=1)[bins.members]
    return own[:, 3] + (times - own[:, 0]) * (
        own[:, 4] + (times - own[:, 1]) * (own[:, 5] + (times - own[:, 2]) * own[:, 6])
    )


def _variances(influence: Float[Array, "free bins 2"], bins: _Bins, noise: Noise) -> Float[Array, " free"]:
    """Of the estimates that move by `influence` for each sample about a Gauss point, under
    correlated noise.
    """
    counts, rho = bins.weights.sum(axis=1)[:, None], noise.correlations[None]
    means = ((influence * bins.weights[None]).sum(axis=2) / jnp.maximum(counts.T, 1)).T
    fading = jnp.where(counts > 0, jnp.exp(counts * jnp.log(jnp.maximum(rho, 1e-30))), 1)
    reach = (1 - fading) / (1 - rho)
    within = (counts * (1 + rho) - 2 * rho * reach) / (1 - rho)

    def onward(earlier: Array, one: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        mean, fading, reach = one
        return earlier * fading[None] + mean[:, None] * reach[None], earlier

    earlier = jax.lax.scan(onward, jnp.zeros((len(influence), rho.size)), (means, fading, reach))[1]
    carried = jnp.einsum("bfp,bp->bf", earlier, rho * reach * noise.shares[None])
    slow = means * (means * (within @ noise.shares)[:, None] + 2 * carried)
    # What varies within a bin sees about the noise of a run of half its length.
    fine = (influence**2 * bins.weights[None]).sum(axis=2).T - means**2 * counts
    gain = jnp.minimum(within / jnp.maximum(counts, 1), 1)
    return noise.sigma**2 * (slow + fine * (gain @ noise.shares)[:, None]).sum(axis=0)


def fit_binned(each: Any, shared: tuple[FitProblem, TabulatedModes]) -> tuple[Row, Bool[Array, ""]]:
    """The fit, and whether it may stand in for the full model's."""
    problem: FitProblem = altered(prepared(eqx.combine(each, shared[0])), solver=shared[1])
    curve, bins = problem.restricted, _binned(problem.restricted)
    weights, count = bins.weights.ravel(), bins.weights.sum()
    points = altered(curve, times=bins.times.ravel(), signal=bins.values.ravel(), mask=weights > 0)
    rough = outline(points, problem.model, weights)
    model = starting_model(problem.model, [name for name in problem.free if name not in problem.given], rough)
    coordinates, height = Coordinates.around(model, problem.free, rough.height, rough.lag), abs(rough.height)
    small = altered(problem, curve=points, window=None, mask=None, weights=weights)
    misfit = Misfit.of(small, coordinates, Levels(height))._replace(factors=jnp.sqrt(weights) / height)
    limits = Limits(
        coordinates.lower,
        coordinates.upper,
        points.used.sum().astype(float),
        jnp.asarray(problem.solver.roughness),
    )
    # The last step is taken too, so from half an uncertainty away it ends within a hundredth.
    optimum = levenberg_marquardt(misfit, coordinates.point(model), limits, 8, slack=1e5)
    fitted, columns = at_optimum(optimum)

    residuals = curve.used * (curve.signal - _between_points(bins, fitted.reshape(-1, 2), curve.times))
    noise = problem.noise or estimate_noise(residuals, curve.mask, len(problem.free))
    influence = invert(optimum.near.normal.matrix) @ columns.T / height**2
    deviations = jnp.sqrt(_variances(influence.reshape(-1, BINS, 2), bins, noise))
    values, uncertainties = (
        coordinates.values(optimum.point),
        deviations * abs(coordinates.slopes(optimum.point)),
    )
    found, sigma = coordinates.placed(model, optimum.point), jnp.sqrt(residuals @ residuals / count)
    half_rise = rough.crossings[1] - jnp.maximum(found.delay - found.pulse.centroid, 0)
    width = np.log1p(1 / _KNEE) / (BINS - _BEFORE_FLASH) * (half_rise + _KNEE * bins.times.max())
    stands = (
        (sample_status(curve, jnp.isfinite(sigma)) == Status.OK)
        & problem.model.is_valid()
        & (optimum.near.distance(limits) <= 1e5)
        & ~coordinates.too_wide(optimum.point, deviations * 0.25 / _WELL_DETERMINED).any()
        & (found.biot < LARGEST_BIOT)
        & (width < _WIDEST * half_rise)
        & (sigma > _QUIETEST * height * jnp.sqrt(count / 1000))
        & (count * (height / sigma) ** 2 > 100 * RISE_EVIDENCE)
    )
    first = problem.free.index(problem.unknown)
    status, misfit_size = jnp.zeros((), jnp.int32), misfit_of(residuals, curve.mask, found.amplitude)
    return Row(values[first], uncertainties[first], status, values, uncertainties, misfit_size), stands
