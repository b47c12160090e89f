"""The result against temperature for one sample, with each shot as a point that can be clicked."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from bokeh.models import ColumnDataSource, HoverTool, Range1d, TapTool
from bokeh.plotting import figure

from ...analysis.columns import quantity_of
from ...readers.units import ZERO_CELSIUS
from ...report.plots import quantity_label
from ...text import printable, unit_of
from .review import Seen

# Of Okabe and Ito, which readers with any colour vision can tell apart.
COLOURS = {"ok": "#009e73", "suspect": "#e69f00", "failed": "#d55e00", "rejected": "#8c8c8c"}
_MEAN = "#111111"
# In pixels: the plot of the only sample, that of one of several, and that of shots without a value.
_TALL, _SHORT, _FLAT = 380, 210, 90
# Shares of an axis: its margins, and how far inside its edge a point stands that does not fit.
_MARGIN, _INSIDE = 0.12, 0.04
# An axis spans at least this share of its values, and at least so many kelvin.
_LEAST_SPAN, _LEAST_KELVIN = 0.01, 10.0


def _with_margins(values: Sequence[float], least_span: float) -> tuple[float, float]:
    middle = (min(values) + max(values)) / 2
    reach = (0.5 + _MARGIN) * max(max(values) - min(values), least_span)
    return middle - reach, middle + reach


def set_range(axis: Range1d, start: float, end: float) -> None:
    axis.update(start=start, end=end, reset_start=start, reset_end=end)


def _placed(value: float | None, status: str, low: float, high: float) -> tuple[float, str]:
    """A shot's height and marker. One that lies far off, or has no value, stands at the edge."""
    inside = _INSIDE * (high - low)
    if value is None:
        return low + inside, "x"
    if value < low:
        return low + inside, "inverted_triangle"
    if value > high:
        return high - inside, "triangle"
    return value, "circle" if status == "ok" else "diamond"


class Overview:
    def __init__(self, choose: Callable[[Sequence[Seen]], None]) -> None:
        """`choose` is given the shots under a click, from the top."""
        self._shots: Sequence[Seen] = []
        self._choose = choose
        self._points = ColumnDataSource(
            {name: [] for name in ("x", "y", "colour", "marker", "name", "status")}
        )
        self._means = ColumnDataSource({name: [] for name in ("x", "y", "low", "high", "dash")})
        self._ring = ColumnDataSource({"x": [], "y": []})
        self._x = Range1d()
        self._y = Range1d()
        self.plot = plot = figure(
            height=_SHORT,
            sizing_mode="stretch_width",
            x_range=self._x,
            y_range=self._y,
            tools="box_zoom,reset",
            toolbar_location="right",
            name="overview",
        )
        plot.toolbar.logo = None
        plot.segment("x", "low", "x", "high", source=self._means, color=_MEAN, line_dash="dash")
        plot.scatter("x", "y", source=self._means, marker="dash", size=20, color=_MEAN, line_width=2)
        points = plot.scatter(
            "x", "y", source=self._points, marker="marker", color="colour", size=10, alpha=0.9, line_width=2
        )
        points.nonselection_glyph = None
        plot.scatter("x", "y", source=self._ring, size=19, fill_color=None, line_color=_MEAN)
        plot.add_tools(TapTool(renderers=[points], visible=False))
        plot.add_tools(HoverTool(renderers=[points], tooltips="@name: @status", visible=False))
        self._points.selected.on_change("indices", lambda attr, old, new: self._clicked(new))

    def _clicked(self, places: Sequence[int]) -> None:
        if places:
            self._points.selected.indices = []
            self._choose([self._shots[place] for place in sorted(places)[::-1] if place < len(self._shots)])

    def show(self, shots: Sequence[Seen], opened: Seen, is_alone: bool) -> None:
        """`shots` are one sample's."""
        if not self._shots or shots[0].section is not self._shots[0].section:
            # What is not ok is drawn last, so that its repeats do not hide it.
            self._shots = sorted(shots, key=lambda one: one.status != "ok")
            self._draw(self._shots, self._set_across(shots))
        has_values = any(one.result.budget for one in shots)
        self.plot.yaxis.visible = self.plot.ygrid.visible = has_values
        self.plot.height = (_TALL if is_alone else _SHORT) if has_values else _FLAT
        places = [place for place, one in enumerate(self._shots) if one is opened]
        self._ring.data = {name: [self._points.data[name][place] for place in places] for name in ("x", "y")}

    def _set_across(self, shots: Sequence[Seen]) -> dict[int, float]:
        """Each shot's place on the horizontal axis, by its number. Without temperatures, that is its turn."""
        kelvin = [one.result.temperature for one in shots if one.result.temperature is not None]
        by_temperature = len(kelvin) == len(shots)
        places = np.array(kelvin) - ZERO_CELSIUS if by_temperature else np.arange(1.0, len(shots) + 1)
        set_range(self._x, *_with_margins(list(places), _LEAST_KELVIN if by_temperature else 1.0))
        self.plot.xaxis.axis_label = "Temperature (°C)" if by_temperature else "Shot"
        self.plot.xaxis.ticker.update(min_interval=1, num_minor_ticks=0)
        return {one.number: float(place) for one, place in zip(shots, places, strict=True)}

    def _draw_means(self, shots: Sequence[Seen], across: Mapping[int, float], scale: float) -> None:
        """A shot that is in no series stands for its own mean."""
        means: dict[str, list] = {name: [] for name in self._means.data}
        for group in shots[0].section.groups:
            mean = group.mean or group.shots[0]
            if mean.budget:
                low, high = np.array(mean.budget.interval) / scale
                means["x"].append(np.mean([across[one.number] for one in shots if one.group is group]))
                means["y"].append(float(mean.budget.value) / scale)
                means["low"].append(low)
                means["high"].append(high)
                means["dash"].append("solid" if mean.status == "ok" else "dotted")
        self._means.data = means

    def _draw(self, shots: Sequence[Seen], across: Mapping[int, float]) -> None:
        quantity = quantity_of([one.result for one in shots])
        scale = unit_of(quantity)[1]
        self._draw_means(shots, across, scale)
        values = {one.number: float(one.result.budget.value) / scale for one in shots if one.result.budget}

        # A saturated shot may read several times too high, and would flatten all the others.
        good = [values[one.number] for one in shots if one.status == "ok"]
        held = [
            one for one in (*good, *self._means.data["low"], *self._means.data["high"]) if np.isfinite(one)
        ]
        held = held or list(values.values()) or [0.0]
        low, high = _with_margins(held, _LEAST_SPAN * max(map(abs, held)) or 1.0)
        set_range(self._y, low, high)
        self.plot.yaxis.axis_label = quantity_label(quantity)

        placed = [_placed(values.get(one.number), one.status, low, high) for one in shots]
        self._points.data = {
            "x": [across[one.number] for one in shots],
            "y": [height if values else 0.0 for height, _ in placed],
            "colour": [COLOURS[one.status] for one in shots],
            "marker": [marker for _, marker in placed],
            "name": [printable(one.result.name) for one in shots],
            "status": [one.status for one in shots],
        }
