"""The report's pictures. They hold no user's text: the page sets that, in any script, below them."""

import base64
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.markers import MarkerStyle
from matplotlib.ticker import LogLocator, NullFormatter
from matplotlib.transforms import Affine2D

from ..analysis.series.temperature_curve import TemperatureCurve
from ..analysis.shots.result import ShotResult
from ..readers.units import ZERO_CELSIUS
from ..text import unit_of
from ..uncertainty.budget import Budget
from .plots import MODEL, quantity_label
from .saving import picture
from .sections import Section

# Paul Tol's colours, which readers with any colour vision can tell apart. Red is kept for what was left out.
_COLOURS = ("#4477aa", "#228833", "#aa3377", "#ccbb44", "#66ccee", "#ee7733", "#332288", "#999999")
_LEFT_OUT = "#cc3311"
_MARKERS = "os^Dv"
_MOST_POINTS = 3000
_DOTS_PER_INCH = 140  # sharp on paper, where a picture is smaller than it was drawn
# Records longer than this (s) are shown in seconds.
LONG_RECORD = 5.0
# Samples that differ by more than this factor share a logarithmic axis.
_FAR_APART = 8


class Key(NamedTuple):
    """How one thing is drawn. Its legend is made from this too, so the two cannot differ."""

    name: str
    colour: str
    marker: str
    is_hollow: bool = False

    @property
    def style(self) -> dict:
        return {
            "color": self.colour,
            "marker": self.marker,
            "mfc": "white" if self.is_hollow else self.colour,
        }

    @property
    def outline(self) -> str:
        """The marker as an SVG path, about 100 wide."""
        marker = MarkerStyle(self.marker)
        path = marker.get_path().transformed(marker.get_transform() + Affine2D().scale(100, -100))
        strokes = map(np.asarray, path.to_polygons(closed_only=False))
        return " ".join("M" + " ".join(f"{x:.0f},{y:.0f}" for x, y in stroke) for stroke in strokes)


class Picture(NamedTuple):
    source: str
    legend: list[Key]


_SINGLE_SHOTS = Key("single shots", MODEL, ".")
_FIT = Key("plain fit", MODEL, "_")
_SAMPLES_LEFT_OUT = Key("samples left out", _LEFT_OUT, "x")


def _colour(place: int) -> str:
    return _COLOURS[place % len(_COLOURS)]


def _embedded(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(picture(figure, dpi=_DOTS_PER_INCH)).decode()


def _draw_section(ax: Axes, section: Section, field: str, place: int, is_alone: bool) -> list[Key]:
    """Means with their 95 % intervals. A sample that `is_alone` has its shots drawn too."""
    good = Key(
        "mean" if is_alone else section.name or "mean", _colour(place), _MARKERS[place % len(_MARKERS)]
    )
    suspect = good._replace(name=f"{good.name}, suspect", is_hollow=True)
    drawn = set()
    for mean in section.means:
        budget: Budget | None = getattr(mean, field)
        if budget and mean.temperature:
            scale = unit_of(budget.quantity)[1]
            value = float(budget.value)
            reach = np.abs(np.array(budget.interval) - value)[:, None] / scale
            key = good if mean.status == "ok" else suspect
            celsius = mean.temperature - ZERO_CELSIUS
            ax.errorbar(celsius, value / scale, reach, capsize=3, ms=5, lw=0.9, **key.style)
            ax.set(xlabel="Temperature (°C)", ylabel=quantity_label(budget.quantity))
            drawn.add(key)
    for shot in section.shots if is_alone else ():
        budget = getattr(shot, field)
        if budget and shot.temperature and shot.status == "ok":
            value = float(budget.value) / unit_of(budget.quantity)[1]
            ax.plot(shot.temperature - ZERO_CELSIUS, value, ms=3, zorder=3, **_SINGLE_SHOTS.style)
            drawn.add(_SINGLE_SHOTS)
    return [key for key in (good, suspect, _SINGLE_SHOTS) if key in drawn]


def _draw_curve(ax: Axes, curve: TemperatureCurve, place: int) -> Key:
    kelvin = np.linspace(*curve.range, 100)
    values, deviations = (part / unit_of("diffusivity")[1] for part in curve.at(kelvin))
    ax.plot(kelvin - ZERO_CELSIUS, values, color=_colour(place), lw=1)
    band = values - 1.96 * deviations, values + 1.96 * deviations
    ax.fill_between(kelvin - ZERO_CELSIUS, *band, color=_colour(place), alpha=0.15, lw=0)
    return Key("fitted curve", _colour(place), "_")


def against_temperature(
    sections: dict[int, Section], curves: Sequence[TemperatureCurve], fields: Sequence[str]
) -> Picture | None:
    """A panel for each of these budgets that the means have. A section's number picks its colour."""
    means = [mean for section in sections.values() for mean in section.means if mean.temperature]
    shown = [field for field in fields if any(getattr(mean, field) for mean in means)]
    if len(means) < 2 or not shown:
        return None
    figure = Figure((max(8.0, 3.2 * len(shown)), 3.0), layout="constrained")
    axes = figure.subplots(1, len(shown), squeeze=False)[0]
    legend = []
    for place, section in sections.items():
        for ax, field in zip(axes, shown, strict=True):
            legend += _draw_section(ax, section, field, place, is_alone=len(sections) == 1)
        for curve in curves:
            if curve.sample == section.name:
                legend.append(_draw_curve(axes[0], curve, place))
    values = [float(mean.budget.value) for mean in means if mean.budget]
    if len(sections) > 1 and max(values) > _FAR_APART * min(values) > 0:
        axes[0].set_yscale("log")
        axes[0].yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes[0].yaxis.set_major_formatter("{x:g}")
        axes[0].yaxis.set_minor_formatter(NullFormatter())
    return Picture(_embedded(figure), list(dict.fromkeys(legend)))


def _draw_shot(above: Axes, below: Axes, result: ShotResult, key: Key, per_second: float) -> float:
    """Returns the largest residual that counts."""
    assert result.shot is not None
    times = per_second * np.asarray(result.shot.curve.times)
    signal = np.asarray(result.shot.curve.signal)
    step = len(times) // _MOST_POINTS + 1
    dots: dict = {"ls": "", "ms": 1.4, "mew": 0, "alpha": 0.7, **key.style}
    if result.fit is None or result.used is None:
        above.plot(times[::step], signal[::step], **dots)
        return 0.0
    kept = np.flatnonzero(result.used)[::step]
    left_out = np.flatnonzero(~result.used)[::step]
    residuals = np.asarray(result.fit.residuals)
    for ax, values in ((above, signal), (below, residuals)):
        ax.plot(times[kept], values[kept], **dots)
        ax.plot(
            times[left_out], values[left_out], ls="", ms=3, mew=0.6, zorder=2.5, **_SAMPLES_LEFT_OUT.style
        )
    above.plot(times[::step], np.asarray(result.fit.fitted)[::step], color=_FIT.colour, lw=0.6, zorder=3)
    return float(np.abs(residuals[kept]).max())


def repeats_picture(shots: Sequence[ShotResult]) -> Picture:
    """The shots with their plain fits above, and the residuals below."""
    figure = Figure((6.0, 3.2))
    margins = {"left": 0.13, "right": 0.98, "bottom": 0.15, "top": 0.96, "hspace": 0.06}
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 1), gridspec_kw=margins)
    is_long = max(float(one.shot.curve.times[-1]) for one in shots if one.shot) > LONG_RECORD
    legend = [Key(one.name, _colour(place), "o") for place, one in enumerate(shots)]
    per_second = 1 if is_long else 1e3
    reaches = [_draw_shot(above, below, one, key, per_second) for one, key in zip(shots, legend, strict=True)]
    if 0 < max(reaches) < np.inf:
        below.set_ylim(-1.3 * max(reaches), 1.3 * max(reaches))
    below.axhline(0, color=MODEL, lw=0.6)
    above.set_ylabel("Signal")
    below.set(xlabel="Time (s)" if is_long else "Time (ms)", ylabel="Residual")
    if any(one.fit is not None for one in shots):
        legend.append(_FIT)
    if any(one.used is not None and not one.used.all() for one in shots):
        legend.append(_SAMPLES_LEFT_OUT)
    return Picture(_embedded(figure), legend)
