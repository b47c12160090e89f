"""Heat pulses of unit energy. Each knows its convolution with a decaying exponential."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ..errors import FlashError
from ..runtime.arrays import UNTRACEABLE, Array, is_traced, namespace, unchecked
from ..runtime.compiled import compiled
from .checks import Checked, Rules, as_float, finite, non_negative, positive
from .phi_functions import SERIES_RANGE, phi, series
from .pulse_sampling import CORNERS, straight_lines

Rates = Float[Array, " modes"]
Times = Float[Array, " samples"]
Responses = Float[Array, "samples modes"]

# Straight lines that miss more than this share of a flux do not resolve it. About 100 cycles of a sine pass.
_MOST_MISSED = 0.005
# An integrator is stopped at every so many corners of those lines, so that it cannot step over the pulse.
_CORNERS_TO_AN_EDGE = 128
# A mode's rate that is this close to the exponential pulse's own is left to the series.
_RESONANT = 1e-5
# Ramps may exceed the width by this share, which is rounding.
_ROUNDING = 1e-6


def _since_flash(times: Array) -> Array:
    return jnp.where(times > 0, times, 0)


class AbstractPulse(Checked):
    """A flux that starts at t = 0 or later.

    A subclass needs `flux`, written in JAX and at any scale, and `span`. The rest then follows from straight
    lines between 2049 points, which are placed where the flux bends. A jump whose time is to be fitted must
    be an end of the span. A subclass that knows `convolve` in closed form gives `centroid` and `edges` too,
    and a flux that integrates to 1.

    Raises:
        FlashError: If the lines do not resolve the flux. Under `jit` or `vmap`, the curve is NaN instead.

    Examples:
        >>> class Gaussian(sf.AbstractPulse):
        ...     width: jax.Array
        ...     def flux(self, times):
        ...         return jnp.exp(-((times / self.width - 4) ** 2))
        ...     @property
        ...     def span(self):
        ...         return 8 * self.width
        >>> round(float(Gaussian(jnp.asarray(1e-3)).centroid), 6)
        0.004
    """

    instant: ClassVar[bool] = False
    parameter_ndim: ClassVar[int] = 0

    @abc.abstractmethod
    def flux(self, times: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """q(t)/Q∞, in 1/s."""

    @property
    def span(self) -> Any:
        """The times (s) between which the flux is not negligible: the start and the end, or the end alone."""
        if type(self).edges is AbstractPulse.edges:
            raise FlashError(
                f"{type(self).__name__} needs a span; define it as the time at which the pulse ends."
            )
        return 0.0, self.edges[-1]

    @property
    def _ends(self) -> Float[Array, " 2"]:
        start, end = jnp.append(0.0, jnp.asarray(self.span))[-2:]
        return jnp.array([jnp.maximum(start, 0), end])

    @property
    def _is_sampled(self) -> bool:
        return type(self).convolve is AbstractPulse.convolve

    @property
    def _has_any_shape(self) -> bool:
        """Whether its flux may rise and fall many times."""
        return self._is_sampled or isinstance(self, MeasuredPulse)

    @property
    def _convolvable(self) -> "AbstractPulse":
        if not self._is_sampled:
            return self
        times, flux, missed = _sampled(self)
        if not is_traced(missed) and not float(missed) <= _MOST_MISSED:
            raise FlashError(_unresolved(type(self).__name__, float(missed)))
        return unchecked(MeasuredPulse, times=times, samples=flux)

    @property
    def _energy_of_flux(self) -> Float[Array, ""]:
        """What `flux` integrates to."""
        if not self._is_sampled:
            return jnp.ones(())
        times, flux, _ = _sampled(self)
        return jnp.trapezoid(flux, times)

    def _flux_in_span(self, time: Float[Array, ""]) -> Float[Array, ""]:
        if not self._is_sampled:
            return self.flux(time)
        start, end = self._ends
        return jnp.where((time >= start) & (time < end), self.flux(time), 0)

    def _check_resolved(self) -> None:
        if self._is_sampled and not is_traced(self) and not self._is_a_batch:
            _ = self._convolvable

    @property
    def _is_a_batch(self) -> bool:
        return any(np.ndim(leaf) > self.parameter_ndim for leaf in jax.tree.leaves(self))

    def _try_out(self) -> list[Any]:
        """Calls all that a subclass may define."""
        if self._is_a_batch:
            first = jax.tree.map(lambda leaf: leaf[0] if np.ndim(leaf) > self.parameter_ndim else leaf, self)
            return first._try_out()
        times = jnp.ones(2)
        try:
            results = [self.flux(times)]
        except UNTRACEABLE as error:
            raise FlashError(
                f"JAX cannot trace the flux of {type(self).__name__}; "
                "write it with jax.numpy, such as jnp.interp "
                "for np.interp and jnp.where for if, or give its samples to MeasuredPulse."
            ) from error
        results.append(self._ends if self._is_sampled else self.convolve(jnp.ones(1), times))
        for name in ("centroid", "edges"):
            if getattr(type(self), name) is not getattr(AbstractPulse, name) or not self._is_sampled:
                results.append(getattr(self, name))
        return results

    def convolve(self, rates: Rates, times: Times) -> Responses:
        """∫₀ᵗ q(s)·exp(−rate·(t − s)) ds / Q∞. Rates (1/s) may be zero or negative."""
        return self._convolvable.convolve(rates, times)

    @property
    def centroid(self) -> Float[Array, ""]:
        """The mean time of arrival of the energy (s)."""
        if (sampled := self._convolvable) is self:
            raise FlashError(
                f"{type(self).__name__} has its own convolve, so it needs a centroid; define it."
            )
        return sampled.centroid

    @property
    def edges(self) -> Float[Array, " edges"]:
        """Increasing times (s) that an integrator must not step over. The last is the pulse's end."""
        start, end = self._ends
        if not self._is_sampled:
            return jnp.linspace(start, end, 9)
        return _sampled(self)[0][::_CORNERS_TO_AN_EDGE].at[-1].set(end)

    def energy(self, times: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """Q(t)/Q∞, the share of the energy that has arrived."""
        times = as_float(times, "times")
        return self.convolve(jnp.zeros(1), times.ravel()).reshape(times.shape)


@compiled
def _sampled(pulse: AbstractPulse) -> tuple[Array, Array, Array]:
    """The corners' times and flux, and the share of the flux that the lines miss.

    Unresolved, the flux is NaN.
    """
    start, end = pulse._ends
    lines = straight_lines(lambda shares: pulse.flux(start + (end - start) * shares))
    flux = jnp.where(lines.missed <= _MOST_MISSED, lines.flux, jnp.nan)
    return start + (end - start) * lines.shares, flux, lines.missed


def _unresolved(name: str, missed: float) -> str:
    if np.isnan(missed):
        return f"The flux of {name} is zero or not finite within its span; check it, or narrow the span."
    return (
        f"{name} has too much detail: straight lines between {CORNERS} points miss {missed:.1%} of its flux; "
        "narrow its span, give finer samples to MeasuredPulse, or define convolve."
    )


class InstantPulse(AbstractPulse):
    """All energy arrives at t = 0. Its `flux` is zero, because no array can hold the delta function.

    Examples:
        >>> round(float(sf.InstantPulse().centroid), 6)
        0.0
    """

    instant: ClassVar[bool] = True

    def flux(self, times: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.zeros(jnp.shape(times))

    def convolve(self, rates: Rates, times: Times) -> Responses:
        return jnp.where(times[:, None] > 0, jnp.exp(-jnp.outer(_since_flash(times), rates)), 0)

    @property
    def centroid(self) -> Float[Array, ""]:
        return jax.device_put(np.zeros(()))

    @property
    def edges(self) -> Float[Array, " edges"]:
        return jnp.zeros(1)


class ExponentialPulse(AbstractPulse):
    """The paper's pulse, q = Q∞·t·exp(−t/β)/β². A xenon lamp's is much like it.

    Args:
        peak_time: β (s).

    Raises:
        FlashError: If the time is not above zero.

    Examples:
        >>> round(float(sf.ExponentialPulse(1e-3).centroid), 6)
        0.002
    """

    peak_time: Float[Array, ""]

    def __init__(self, peak_time: ArrayLike) -> None:
        self.peak_time = as_float(peak_time, "peak_time")

    def rules(self) -> Rules:
        yield positive(self.peak_time, "The pulse's peak_time")

    def flux(self, times: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        scaled = _since_flash(jnp.asarray(times)) / self.peak_time
        return scaled * jnp.exp(-scaled) / self.peak_time

    def convolve(self, rates: Rates, times: Times) -> Responses:
        times = _since_flash(times)
        scaled = (times / self.peak_time)[:, None]
        detuning = (1 - rates * self.peak_time)[None]
        z = scaled * detuning
        fading = jnp.exp(-scaled)
        gain = 1 / jnp.where(jnp.abs(detuning) < _RESONANT, 1, detuning) ** 2
        apart = (jnp.exp(-jnp.outer(times, rates)) - fading * (1 + z)) * gain
        return jnp.where(jnp.abs(z) < SERIES_RANGE, fading * scaled**2 * series(2, z), apart)

    @property
    def centroid(self) -> Float[Array, ""]:
        return 2 * self.peak_time

    @property
    def edges(self) -> Float[Array, " edges"]:
        return self.peak_time * jnp.array([1.0, 4.0, 12.0, 30.0])


class RectangularPulse(AbstractPulse):
    """A constant flux from t = 0 on.

    Args:
        width: How long it lasts (s).

    Raises:
        FlashError: If the width is not above zero.

    Examples:
        >>> round(float(sf.RectangularPulse(1e-3).centroid), 6)
        0.0005
    """

    width: Float[Array, ""]

    def __init__(self, width: ArrayLike) -> None:
        self.width = as_float(width, "width")

    def rules(self) -> Rules:
        yield positive(self.width, "The pulse's width")

    def flux(self, times: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        times = jnp.asarray(times)
        return jnp.where((times >= 0) & (times < self.width), 1 / self.width, 0)

    def convolve(self, rates: Rates, times: Times) -> Responses:
        during = times < self.width
        elapsed = jnp.where(during, _since_flash(times), times - self.width)
        decay, filling, _ = phi(-jnp.outer(elapsed, rates))
        at_end = phi(-rates * self.width)[1]
        return jnp.where(during[:, None], (elapsed / self.width)[:, None] * filling, at_end[None] * decay)

    @property
    def centroid(self) -> Float[Array, ""]:
        return self.width / 2

    @property
    def edges(self) -> Float[Array, " edges"]:
        return self.width[None]


class _PiecewiseLinearPulse(AbstractPulse):
    @abc.abstractmethod
    def _corners(self) -> tuple[Float[Array, " corners"], Float[Array, " corners"]]:
        """Times and flux, at any scale. The flux is linear between them and zero outside."""

    def _segments(self) -> tuple[Array, Array, Array, Array]:
        """Start, duration, first flux and change of flux of each segment, and of the dark time after."""
        xp = namespace(self)
        times, flux = self._corners()
        flux = flux / xp.trapezoid(flux, times)
        return times, xp.append(xp.diff(times), 0), xp.append(flux[:-1], 0), xp.append(xp.diff(flux), 0)

    def _locate(self, times: Array) -> tuple[Array, Array, Array, Array]:
        """Each time's segment, the time spent in it, its first flux and the change of flux so far."""
        starts, durations, levels, changes = map(jnp.asarray, self._segments())
        index = jnp.maximum(jnp.searchsorted(starts, times, side="right") - 1, 0)
        lit = times >= starts[0]
        elapsed = jnp.where(lit, times - starts[index], 0)
        slopes = changes / jnp.where(durations > 0, durations, 1)
        return index, elapsed, jnp.where(lit, levels[index], 0), slopes[index] * elapsed

    def flux(self, times: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        _, _, level, change = self._locate(jnp.asarray(times))
        return level + change

    def convolve(self, rates: Rates, times: Times) -> Responses:
        def across(elapsed: Array, level: Array, change: Array) -> tuple[Array, Array]:
            decay, first, second = phi(-jnp.outer(elapsed, rates))
            return decay, elapsed[:, None] * (level[:, None] * first + change[:, None] * second)

        _, at_starts = jax.lax.scan(
            lambda held, step: (held * step[0] + step[1], held),
            jnp.zeros_like(rates),
            across(*self._segments()[1:]),
        )
        index, *partial = self._locate(times)
        decay, gained = across(*partial)
        return at_starts[index] * decay + gained

    @property
    def centroid(self) -> Float[Array, ""]:
        starts, durations, levels, changes = self._segments()
        return (durations * (starts * (levels + changes / 2) + durations * (levels / 2 + changes / 3))).sum()

    @property
    def edges(self) -> Float[Array, " edges"]:
        return self._corners()[0]


class TriangularPulse(_PiecewiseLinearPulse):
    """A flux that rises and falls in straight lines.

    Args:
        width: When it ends (s).
        peak_time: When it peaks (s); by default at half the width.

    Raises:
        FlashError: If it peaks outside its width.

    Examples:
        >>> round(float(sf.TriangularPulse(3e-3, peak_time=0.0).centroid), 6)
        0.001
    """

    width: Float[Array, ""]
    peak_time: Float[Array, ""]

    def __init__(self, width: ArrayLike, peak_time: ArrayLike | None = None) -> None:
        self.width = as_float(width, "width")
        half = self.width / 2 if is_traced(self.width) else np.asarray(self.width) / 2
        self.peak_time = as_float(half if peak_time is None else peak_time, "peak_time")

    def rules(self) -> Rules:
        yield positive(self.width, "The pulse's width")
        yield non_negative(self.peak_time, "The pulse's peak_time")
        yield (
            self.peak_time <= self.width,
            "The pulse peaks after it ends; give a peak_time within its width.",
        )

    def _corners(self) -> tuple[Float[Array, " corners"], Float[Array, " corners"]]:
        xp = namespace(self)
        return xp.array([0, self.peak_time, self.width]), xp.array([0.0, 1.0, 0.0])


class TrapezoidalPulse(_PiecewiseLinearPulse):
    """A constant flux between two ramps.

    Args:
        width: Of the whole pulse (s).
        rise_time: Of the first ramp (s).
        fall_time: Of the second (s); by default the same.

    Raises:
        FlashError: If the ramps are longer than the pulse.

    Examples:
        >>> round(float(sf.TrapezoidalPulse(2e-3, 0.2e-3).centroid), 6)
        0.001
    """

    width: Float[Array, ""]
    rise_time: Float[Array, ""]
    fall_time: Float[Array, ""]

    def __init__(self, width: ArrayLike, rise_time: ArrayLike, fall_time: ArrayLike | None = None) -> None:
        self.width = as_float(width, "width")
        self.rise_time = as_float(rise_time, "rise_time")
        self.fall_time = self.rise_time if fall_time is None else as_float(fall_time, "fall_time")

    def rules(self) -> Rules:
        yield positive(self.width, "The pulse's width")
        yield non_negative(self.rise_time, "The pulse's rise_time")
        yield non_negative(self.fall_time, "The pulse's fall_time")
        yield (
            self.rise_time + self.fall_time <= self.width * (1 + _ROUNDING),
            "The pulse's ramps are longer than its width; shorten rise_time or fall_time.",
        )

    def _corners(self) -> tuple[Float[Array, " corners"], Float[Array, " corners"]]:
        xp = namespace(self)
        falls = xp.maximum(self.width - self.fall_time, self.rise_time)
        return xp.array([0, self.rise_time, falls, self.width]), xp.array([0.0, 1.0, 1.0, 0.0])


class MeasuredPulse(_PiecewiseLinearPulse):
    """A photodiode's record of the pulse, joined by straight lines.

    Args:
        times: Increasing, from 0 on (s).
        flux: At any scale, less its baseline. It is kept as `samples`.

    Raises:
        FlashError: If the times do not increase from 0 on, or the flux holds no energy.

    Examples:
        >>> round(float(sf.MeasuredPulse([0, 1e-3, 2e-3], [0, 5, 0]).centroid), 6)
        0.001
    """

    times: Float[Array, " corners"]
    samples: Float[Array, " corners"]
    parameter_ndim: ClassVar[int] = 1

    def __init__(self, times: ArrayLike, flux: ArrayLike) -> None:
        self.times = as_float(times, "times")
        self.samples = as_float(flux, "flux")
        if self.times.ndim != 1 or self.times.shape != self.samples.shape or self.times.size < 2:
            raise FlashError("A measured pulse needs times and flux of one length, at least 2; check both.")

    def rules(self) -> Rules:
        steps = self.times[1:] - self.times[:-1]
        yield finite(self.samples, "Every flux of a measured pulse")
        yield (steps > 0) & (steps < np.inf), "The pulse's times must increase; sort them and drop repeats."
        yield self.times[0] >= 0, "Time 0 is the start of the pulse; cut or move its negative times."
        yield (
            (steps * (self.samples[1:] + self.samples[:-1])).sum() > 0,
            "The measured pulse holds no energy; check its sign and remove its baseline.",
        )

    def _corners(self) -> tuple[Float[Array, " corners"], Float[Array, " corners"]]:
        return self.times, self.samples
