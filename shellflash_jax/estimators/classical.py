"""The methods that labs know: half rise, rise ratio and cooling ratio.

Each reads the curve's level at a few times and finds the model that has the same levels. That replaces the
published constants and corrections, which hold for a slab alone. Levels are local averages, taken alike of
data and model, so they are steady under noise and the averaging adds no bias.
"""

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..fitting import sample_weights
from ..fitting.dispatch import run
from ..fitting.matched_sums import first_look, match
from ..fitting.problem import KNOWN, Problem, check_names
from ..fitting.results import Estimate
from ..fitting.status import Status
from ..fitting.verdict import not_applicable
from ..noise.model import NoiseLike
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import namespace

_HALF_RISE, _RISE_RATIO, _COOLING_RATIO = range(3)
# Cowan's late reading, in half-rise times.
_LATE = 10


def _match_levels(problem: Problem, method: int) -> Estimate:
    xp, curve = namespace(problem), problem.curve
    if not problem.model.geometry.watches_rear:
        return not_applicable(problem)
    shape, (start, end) = first_look(problem), sample_weights.span(curve)
    rough = shape[0]
    quarter, half, three_quarters, top = rough.crossings
    late = xp.minimum(_LATE * half, 0.9 * end)
    top = xp.minimum(top, 3.5 * half if method == _COOLING_RATIO else 0.9 * end)
    chosen = [(half, half), (quarter, three_quarters), (half, late)][method]

    def levels(top: Array) -> Float[Array, "sums samples"]:
        centres = xp.array([*chosen, top])[:, None]
        scores = -(((curve.times[None] - centres) / (0.12 * centres)) ** 2) / 2
        if "offset" not in problem.given:
            squared = xp.maximum(curve.times / xp.maximum(0.25 * half, start), 0) ** 2
            scores = xp.vstack([scores, -(squared**2)])
        scores = xp.where(curve.used[None], scores, -np.inf)
        weights = xp.exp(xp.maximum(scores - scores.max(axis=1, keepdims=True), -60)) * curve.used[None]
        return weights / weights.sum(axis=1, keepdims=True)

    noise = problem.noise
    of_signal = of_model = levels(top)
    cases = [(end < half * (5 if method == _COOLING_RATIO else 3), Status.SHORT_RECORD)]
    if method == _HALF_RISE:  # Parker takes the peak of a cooling curve for its final level
        noise, by_slope = noise or sample_weights.tail_noise(curve), sample_weights.tail_slope(curve)
        slope = by_slope @ curve.signal / rough.height
        deviation = xp.sqrt(noise.propagate(by_slope[None])[0, 0]) / abs(rough.height)
        cooling = sample_weights.tail_cases(slope, deviation, 3 * slope * half / end)[0]
        of_model, cases = levels(xp.where(cooling[0], 0.9 * end, top)), [cooling, *cases]
    return match(
        problem,
        shape,
        noise,
        of_signal=of_signal,
        of_model=of_model,
        loses_heat=method != _HALF_RISE,
        cases=cases,
    )


def half_rise(problem: Problem) -> Estimate:
    return _match_levels(problem, _HALF_RISE)


def rise_ratio(problem: Problem) -> Estimate:
    return _match_levels(problem, _RISE_RATIO)


def cooling_ratio(problem: Problem) -> Estimate:
    return _match_levels(problem, _COOLING_RATIO)


def half_rise_estimate(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    offset: ArrayLike | None = None,
    noise: NoiseLike | None = None,
    **known: ArrayLike,
) -> Estimate:
    """Parker's method, α = 0.1388·L²/t½ for a slab, corrected for the pulse. It assumes no heat loss.

    The `offset` is by default the level before the rise. `detector` is what is known of it, as for `fit`.
    """
    check_names(known, KNOWN)
    return run(half_rise, Problem.of(curve, geometry, pulse, noise=noise, offset=offset, **known))


def rise_ratio_estimate(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    offset: ArrayLike | None = None,
    noise: NoiseLike | None = None,
    **known: ArrayLike,
) -> Estimate:
    """Clark and Taylor's method: the times of 25 and 75 % of the rise give diffusivity and heat loss."""
    check_names(known, KNOWN)
    return run(rise_ratio, Problem.of(curve, geometry, pulse, noise=noise, offset=offset, **known))


def cooling_ratio_estimate(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    offset: ArrayLike | None = None,
    noise: NoiseLike | None = None,
    **known: ArrayLike,
) -> Estimate:
    """Cowan's method: the level at ten half-rise times, or as late as the record allows, gives heat loss."""
    check_names(known, KNOWN)
    return run(cooling_ratio, Problem.of(curve, geometry, pulse, noise=noise, offset=offset, **known))
