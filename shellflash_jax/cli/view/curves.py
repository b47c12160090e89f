"""One shot's curve, residuals and dα/dT̃. The browser gets a few thousand points, however long the record."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from bokeh.events import RangesUpdate, Reset, SelectionGeometry
from bokeh.layouts import column
from bokeh.models import BoxAnnotation, BoxSelectTool, ColumnDataSource, Legend, Range1d, Span
from bokeh.plotting import figure
from jaxtyping import Int

from ...analysis.screening.measures import Samples
from ...readers.shots.shot import Shot
from ...report.pictures import LONG_RECORD
from ...report.plots import DATA, FLAGGED, MODEL
from ...text import unit_of
from .overview import set_range
from .review import Seen

# The stretches into which the part in view is cut, about one for each pixel; and those of the whole record.
_STRETCHES_IN_VIEW, _STRETCHES_BEYOND = 700, 150
_RECORDED, _CORRECTED = "#c8c8c8", "#e69f00"
_MARGIN = 0.08
# A drag is rounded to this share of what is in view, and one of under so many such steps is a slip.
_DRAG_STEP, _LEAST_STEPS = 1e-3, 10
_ALIGNED = {"sizing_mode": "stretch_width", "min_border_left": 75, "min_border_right": 35}


def _standing_for(values: Samples, first: int, last: int, stretches: int) -> Int[np.ndarray, " chosen"]:
    """Each stretch's lowest and highest sample, so that no spike is lost, and its first, for the body."""
    length = math.ceil((last - first) / stretches)
    if length <= 3:
        return np.arange(first, last)
    starts = np.append(np.arange(first, last - length, length), last - length)
    rows = np.lib.stride_tricks.sliding_window_view(values, length)[starts]
    return np.concatenate([starts, starts + rows.argmin(axis=1), starts + rows.argmax(axis=1), [last - 1]])


def thinned(times: Samples, values: Samples, start: float, end: float) -> Int[np.ndarray, " chosen"]:
    """The samples to draw between these times, and a coarser set beyond them for a pan to show."""
    first, last = np.searchsorted(times, [start, end])
    in_view = _standing_for(values, max(first - 1, 0), min(last + 1, len(times)), _STRETCHES_IN_VIEW)
    return np.union1d(in_view, _standing_for(values, 0, len(times), _STRETCHES_BEYOND))


def _fit_to(axis: Range1d, values: Samples, share: float = _MARGIN) -> None:
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    margin = share * (high - low) or 1.0
    set_range(axis, low - margin, high + margin)


class Curves:
    def __init__(self, set_window: Callable[[str], None]) -> None:
        self._set_window = set_window
        self._seen: Seen | None = None
        self._series: dict[str, tuple[Samples, Samples]] = {}
        self._sources: dict[str, ColumnDataSource] = {}
        self._unit, self._per_second = "ms", 1e3
        self._x = Range1d()
        self._ys = {name: Range1d() for name in ("signal", "residual", "sensitivity")}
        self._outside = [BoxAnnotation(fill_color="#888888", fill_alpha=0.15, line_alpha=0) for _ in range(2)]
        self._signal = self._signal_plot()
        self._residual = self._strip("residual", 120)
        self._residual.yaxis.axis_label = "Residual"
        self._residual.xaxis.major_label_text_font_size = "0px"
        self._dots(self._residual, "residuals left out", FLAGGED)
        self._dots(self._residual, "residuals", DATA)
        self._line(self._residual, "correction", _CORRECTED)
        self._sensitivity = self._strip("sensitivity", 160)
        self._line(self._sensitivity, "sensitivity", DATA)
        self.layout = column(self._signal, self._residual, self._sensitivity, sizing_mode="stretch_width")

    def _source(self, name: str) -> ColumnDataSource:
        self._sources[name] = ColumnDataSource({"x": [], "y": []}, name=name)
        return self._sources[name]

    def _dots(self, plot: figure, name: str, colour: str) -> Any:
        return plot.scatter("x", "y", source=self._source(name), size=3, color=colour, line_color=None)

    def _line(self, plot: figure, name: str, colour: str) -> Any:
        return plot.line("x", "y", source=self._source(name), color=colour, line_width=1.3)

    def _plot(self, name: str, **options: Any) -> figure:
        plot = figure(name=f"{name} plot", x_range=self._x, y_range=self._ys[name], **_ALIGNED, **options)
        plot.toolbar.logo = None
        plot.on_event(RangesUpdate, lambda event: self._send(event.x0, event.x1))
        plot.on_event(Reset, lambda event: self._send(self._x.reset_start, self._x.reset_end))
        return plot

    def _strip(self, name: str, height: int) -> figure:
        tools = {"tools": "xpan,xwheel_zoom", "active_scroll": "xwheel_zoom", "toolbar_location": None}
        plot = self._plot(name, height=height, **tools)
        plot.add_layout(Span(location=0, dimension="width", line_color=MODEL, line_width=0.6))
        return plot

    def _signal_plot(self) -> figure:
        plot = self._plot(
            "signal", height=300, tools="pan,box_zoom,xwheel_zoom,reset", active_scroll="xwheel_zoom"
        )
        window = BoxSelectTool(dimensions="width", renderers=[], description="Drag the window")
        plot.add_tools(window)
        plot.toolbar.active_drag = window
        plot.on_event(SelectionGeometry, self._dragged)
        plot.yaxis.axis_label = "Signal"
        drawn = {"as recorded": self._dots(plot, "as recorded", _RECORDED)}
        drawn["left out"] = self._dots(plot, "left out", FLAGGED)
        drawn["samples"] = self._dots(plot, "samples", DATA)
        drawn["plain fit"] = self._line(plot, "plain fit", MODEL)
        drawn["with the likeliest effects"] = self._line(plot, "with the likeliest effects", _CORRECTED)
        self._legend = Legend(items=[(name, [one]) for name, one in drawn.items()], orientation="horizontal")
        self._legend.update(border_line_alpha=0, margin=0, padding=2, spacing=12)
        plot.add_layout(self._legend, "above")
        for shade in self._outside:
            plot.add_layout(shade)
        return plot

    def _dragged(self, event: Any) -> None:
        decimals = -math.floor(math.log10(_DRAG_STEP * (self._x.end - self._x.start)))
        start, end = sorted(round(event.geometry[name], decimals) for name in ("x0", "x1"))
        if event.final and end - start > _LEAST_STEPS * _DRAG_STEP * (self._x.end - self._x.start):
            self._set_window(f"{start:.12g}{self._unit},{end:.12g}{self._unit}")

    def _send(self, start: float, end: float) -> None:
        """Only what has changed, since the browser draws a plot again for each source that it is sent."""
        for name, source in self._sources.items():
            times, values = self._series.get(name, (np.empty(0), np.empty(0)))
            chosen = thinned(times, values, start, end)
            data = {"x": times[chosen], "y": values[chosen]}
            if not all(np.array_equal(data[axis], source.data[axis], equal_nan=True) for axis in data):
                source.data = data

    def _in_plot(self, shot: Shot) -> tuple[Samples, Samples]:
        return self._per_second * np.asarray(shot.curve.times), np.asarray(shot.curve.signal, float)

    def _series_of(self, seen: Seen, recorded: Shot) -> dict[str, tuple[Samples, Samples]]:
        result = seen.result
        if result.shot is None or result.fit is None or result.used is None:
            return {"samples": self._in_plot(recorded)}
        times, signal = self._in_plot(result.shot)
        fitted = np.asarray(result.fit.fitted)
        residuals = np.asarray(result.fit.residuals)
        used = result.used
        series = {
            "samples": (times[used], signal[used]),
            "left out": (times[~used], signal[~used]),
            "plain fit": (times, fitted),
            "residuals": (times[used], residuals[used]),
            "residuals left out": (times[~used], residuals[~used]),
        }
        if len(times) < len(recorded.curve.times):
            series["as recorded"] = self._in_plot(recorded)
        if result.weighing is not None and result.weighing.corrected:
            explained = (residuals - np.asarray(result.weighing.residuals))[used]
            series["correction"] = times[used], explained
            series["with the likeliest effects"] = times[used], fitted[used] + explained
        return series

    def show(self, seen: Seen) -> None:
        """The zoom stays while the shot does."""
        is_another = self._seen is None or self._seen.key != seen.key
        self._seen = seen
        self.layout.visible = isinstance(seen.recorded, Shot)
        if not isinstance(seen.recorded, Shot):
            return
        times = np.asarray(seen.recorded.curve.times)
        self._unit, self._per_second = ("s", 1.0) if times[-1] > LONG_RECORD else ("ms", 1e3)
        self._series = self._series_of(seen, seen.recorded)
        if is_another:
            _fit_to(self._x, self._per_second * times[[0, -1]], _MARGIN / 4)
            shown = [self._series[name][1] for name in ("samples", "plain fit") if name in self._series]
            _fit_to(self._ys["signal"], np.concatenate(shown))
        _fit_to(self._ys["residual"], self._series.get("residuals", ((), np.empty(0)))[1])
        self._residual.visible = self._sensitivity.visible = seen.result.fit is not None
        self._signal.xaxis.axis_label = "" if seen.result.fit else f"Time ({self._unit})"
        self._sensitivity.xaxis.axis_label = f"Time ({self._unit})"
        for item in self._legend.items:
            item.visible = len(self._series.get(item.renderers[0].data_source.name, ((), ()))[0]) > 0
        self._shade(seen.result._settings.window)
        self._send(self._x.start, self._x.end)

    def _shade(self, window: tuple[float, float] | None) -> None:
        before, after = self._outside
        before.visible = after.visible = window is not None
        if window is not None:
            before.right, after.left = (self._per_second * end for end in window)

    def show_sensitivity(self, seen: Seen, slopes: Samples) -> None:
        if seen is not self._seen or seen.examined is None or seen.result.used is None:
            return
        quantity = seen.examined.trial.problem.headline
        unit, scale = unit_of(quantity)
        times = self._series["plain fit"][0][seen.result.used]
        self._series["sensitivity"] = times, slopes[seen.result.used] / scale
        label = f"dα/dT̃ ({unit})" if quantity == "diffusivity" else f"Sensitivity\n({unit})"
        self._sensitivity.yaxis.axis_label = label
        _fit_to(self._ys["sensitivity"], self._series["sensitivity"][1])
        self._send(self._x.start, self._x.end)
