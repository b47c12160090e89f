"""One shot under examination: its samples, the corrections so far, and their fit."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ..estimators.estimate import FitResult
from ..estimators.least_squares import fit
from ..physics.geometry import AbstractGeometry
from ..physics.model import FlashModel
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..solvers.simulate import simulate
from .faults import Flags, Samples
from .hum import waves

MOST_LINES = 3
_SHORTEST = 1280


@jax.jit
def _lag(model: FlashModel) -> jax.Array:
    return model.wall.lag


def padded_length(samples: int) -> int:
    """Each new array length compiles afresh, so all shots are padded to a few lengths."""
    return _SHORTEST << max(-(-samples // _SHORTEST) - 1, 0).bit_length()


@dataclass(frozen=True)
class Trial:
    """Drift and hum are regressors that are zero when unused, so that every shot compiles alike."""

    times: Samples
    signal: Samples
    used: Flags
    geometry: AbstractGeometry
    pulse: AbstractPulse
    options: dict[str, Any]
    drifts: bool = False
    lines: tuple[float, ...] = ()

    def but(self, **changes: Any) -> "Trial":
        return dataclasses.replace(self, **changes)

    def padded(self, signal: Samples) -> Thermogram:
        extra = padded_length(len(self.times)) - len(self.times)
        step = np.ptp(self.times) / len(self.times)
        times = np.append(self.times, self.times[-1] + step * np.arange(1, extra + 1))
        return Thermogram(times, np.pad(signal, (0, extra)), np.pad(self.used, (0, extra)))

    @cached_property
    def _regressors(self) -> np.ndarray:
        columns = np.zeros((padded_length(len(self.times)), 1 + 2 * MOST_LINES))
        columns[: len(self.times), 0] = self.times * self.drifts
        for index, frequency in enumerate(self.lines):
            columns[: len(self.times), 1 + 2 * index : 3 + 2 * index] = waves(self.times, frequency)
        return columns

    @property
    def arguments(self) -> dict[str, Any]:
        """What `fit` takes besides the curve, the geometry and the pulse."""
        return self.options | {"regressors": self._regressors}

    @cached_property
    def fit(self) -> FitResult:
        return jax.device_get(fit(self.padded(self.signal), self.geometry, self.pulse, **self.arguments))

    @property
    def fitted(self) -> Samples:
        return np.asarray(self.fit.fitted)[: len(self.times)]

    @property
    def residuals(self) -> Samples:
        return self.signal - self.fitted

    @cached_property
    def rise(self) -> Samples:
        """The fitted curve without its baseline, drift and hum."""
        model = self.fit.model
        curve = np.asarray(simulate(model, self.padded(self.signal).times))[: len(self.times)]
        return curve - float(model.offset) - float(model.drift) * self.times

    @cached_property
    def height(self) -> float:
        return float(np.abs(self.rise).max())

    @cached_property
    def level(self) -> Samples:
        """The rise from 0 to 1, whatever its sign."""
        return np.abs(self.rise) / self.height

    @cached_property
    def lag(self) -> float:
        return float(_lag(self.fit.model))

    @cached_property
    def half_rise(self) -> float:
        """When the fitted curve reaches half its height, or would in an opaque sample and a long record."""
        if np.argmax(self.level) == len(self.times) - 1 or not self.fit.model.opaque:
            return float(self.pulse.centroid) + 0.83 * self.lag
        return float(self.times[np.argmax(self.level >= 0.5)])
