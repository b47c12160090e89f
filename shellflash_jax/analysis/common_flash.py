"""The time of the flash that all curves of a batch share, found from them together and finer than a frame."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..batch.fit_batch import fit_batch
from ..errors import FlashError
from ..fitting.status import Status
from ..physics.geometry import AbstractGeometry
from ..physics.model import argument_names
from ..physics.pulse import AbstractPulse, InstantPulse
from ..readers.shots.curves import Curves
from ..readers.shots.flash_time import rise_in
from .films import Frames, screened, spread_sample
from .settings import Settings

_MOST_PASSES = 4
# The passes end when the flash moves by less than this share of a frame.
_SETTLED = 0.5
# In centroids of the pulse: its middle, and just past its end.
_AGES_OF_PULSE = (1.0, 2.2)
(_DELAY,) = argument_names(lambda effect: effect.moves_the_flash)


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    reached = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(reached, reached[-1] / 2)])


class _Flash(NamedTuple):
    """`misfit` is the mean of the curves that gave the `time`."""

    time: float
    uncertainty: float
    misfit: float


def _first_guesses(
    times: np.ndarray, mean: np.ndarray, geometry: AbstractGeometry, pulse: AbstractPulse
) -> list[float]:
    rise = rise_in(times, mean)
    if geometry.watches_rear:
        return [rise.flash_of_a_slab - float(pulse.centroid)]
    # The heated face passes each level twice, so its first hot frame may be after the pulse or within it.
    frame = np.median(np.diff(times))
    first_hot = times[np.argmax(times > rise.quarter)]
    return [rise.quarter + frame / 2, *(first_hot - age * float(pulse.centroid) for age in _AGES_OF_PULSE)]


def _refined(
    flash: float,
    frames: Frames,
    signals: np.ndarray,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    options: dict[str, Any],
) -> _Flash | None:
    """Fits each curve with a delay of its own, and moves the flash by their median until it stays."""
    frame = np.median(np.diff(frames.times))
    for _ in range(_MOST_PASSES):
        found = fit_batch(frames.curves(signals, flash, geometry), geometry, pulse, **options)
        is_good = np.asarray(found.ok)
        if not is_good.any():  # from a poor guess all may misfit, and still point the way
            is_good = np.asarray(found.status) == Status.MISFIT
        if not is_good.any():
            return None
        weights = np.asarray(found.uncertainties[_DELAY])[is_good] ** -2
        delay = _weighted_median(np.asarray(found.parameters[_DELAY])[is_good], weights)
        flash += delay
        if abs(delay) < _SETTLED * frame and np.any(found.ok):
            # A median is √(π/2) times as uncertain as a mean.
            uncertainty = float(np.sqrt(np.pi / 2 / weights.sum()))
            return _Flash(flash, uncertainty, float(np.asarray(found.misfit)[is_good].mean()))
    return None


def common_flash_time(
    curves: Curves,
    inside: np.ndarray | None,
    settings: Settings,
    near: float | None = None,
) -> tuple[float, float]:
    """The file's time (s) of the flash, and its standard uncertainty.

    The mean curve gives only a first guess, since a mean of curves that rise at different rates is no
    sample's curve. A time `near` the flash saves the guessing.
    """
    problem = FlashError("The curves do not show when the flash was; give --flash-time as a time.")
    if curves.times.ndim != 1 or not len(signals := spread_sample(curves, inside)):
        raise problem
    geometry = settings.geometry_for(None)
    pulse = settings.pulse or InstantPulse()
    options = {"window": settings.window, **settings.fit_options}
    # A known delay of the instrument comes on top of the flash's time.
    known = options.get(_DELAY, 0.0)
    options = options | {"free": tuple(dict.fromkeys([*options["free"], _DELAY])), _DELAY: 0.0}
    if near is None:
        guesses = _first_guesses(curves.times, signals.mean(axis=0), geometry, pulse)
    else:
        guesses = [near + known]
    with_delay = dataclasses.replace(settings, free=options["free"], values={**settings.values, _DELAY: 0.0})
    found = []
    for guess in guesses:
        frames = screened(curves.times, signals, guess, with_delay) if curves.image else Frames(curves.times)
        if refined := _refined(guess, frames, signals, geometry, pulse, options):
            found.append(refined)
    if not found:
        raise problem
    best = min(found, key=lambda one: one.misfit)
    return best.time - known, best.uncertainty
