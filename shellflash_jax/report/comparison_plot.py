"""Estimators side by side, on one linear axis."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..errors import FlashError
from ..estimators.comparison import Comparison
from ..fitting.results import Estimate
from ..text import unit_of
from .plots import DATA, FLAGGED, MODEL, axes_or_new, quantity_label

# An estimate that lies this many times as far out as the usual one would squeeze the others into a point.
_FAR_OFF = 8
_MARGIN = 0.08


class _Bar(NamedTuple):
    """An estimate on the axis of a comparison. `reach` is half the length of its bar."""

    value: float
    reach: float
    is_ok: bool


def _axis_for(bars: list[_Bar], marks: list[float]) -> tuple[float, float]:
    """Its ends. It holds the `marks`, and every bar but those that lie far off."""
    usual = [bar for bar in bars if bar.is_ok] or bars
    centre = np.median([bar.value for bar in usual])
    usual_reach = np.median([abs(bar.value - centre) + np.nan_to_num(bar.reach, posinf=0) for bar in usual])
    points = np.array([[bar.value - bar.reach, bar.value, bar.value + bar.reach] for bar in bars])
    is_near = abs(points - centre) <= (_FAR_OFF * usual_reach or np.inf)
    held = [*points[is_near & np.isfinite(points)], *marks]
    margin = _MARGIN * (np.ptp(held) or abs(centre) or 1)
    return min(held) - margin, max(held) + margin


def _plot_bars(ax: Axes, bars: list[_Bar], marks: list[float], pattern: str) -> None:
    """A row for each. One beyond the axis is an arrow at its edge, with its value written in `pattern`."""
    rows = {row: bar for row, bar in enumerate(bars) if np.isfinite(bar.value)}
    if not rows:
        return
    low, high = _axis_for(list(rows.values()), marks)
    for row, bar in rows.items():
        colour = DATA if bar.is_ok else FLAGGED
        style: dict = {"color": colour, "mfc": colour if bar.is_ok else "white"}
        if low <= bar.value <= high:
            ax.errorbar(bar.value, row, xerr=bar.reach, fmt="o", **style)
            continue
        edge, arrow, side, gap = (low, "<", "left", 8) if bar.value < low else (high, ">", "right", -8)
        ax.plot(edge, row, arrow, clip_on=False, zorder=3, **style)
        words = pattern.format(bar.value)
        ax.annotate(words, (edge, row), (gap, 0), textcoords="offset points", ha=side, va="center", c=colour)
    ax.set_xlim(low, high)
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter("{x:.10g}")


def _plot_study(ax: Axes, study: Comparison) -> None:
    columns = study.columns()
    percent = 100 / float(np.mean(study.truth))
    marks = [0.0]
    if study.bound is not None and np.isfinite(study.bound):
        reach = percent * study.bound
        marks += [-reach, reach]
        ax.axvspan(-reach, reach, color="0.88", lw=0, label="Cramér–Rao bound")
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, borderaxespad=0)
    ax.axvline(0, color=MODEL, lw=0.8, ls="--")
    rows = zip(columns["relative_bias"], columns["relative_scatter"], columns["status"], strict=True)
    bars = [_Bar(100 * bias, 100 * scatter, status == "ok") for bias, scatter, status in rows]
    _plot_bars(ax, bars, marks, "{:+.3g} %")
    covered = ax.secondary_yaxis("right")
    shares = [f"{100 * share:.0f} %" if np.isfinite(share) else "–" for share in columns["covered"]]
    covered.set_yticks(range(len(shares)), shares)
    covered.set_ylabel("Covered")
    ax.set_xlabel("Bias ± scatter (%)")


def _bar_of(estimate: Estimate, scale: float) -> _Bar:
    values = np.asarray(estimate.value) / scale
    if np.isnan(values).all():
        return _Bar(np.nan, np.nan, False)
    reach = np.nanstd(values) if values.ndim else 2 * float(estimate.uncertainty) / scale
    return _Bar(float(np.nanmean(values)), float(reach), bool(np.mean(np.asarray(estimate.ok)) > 0.5))


def _plot_estimates(ax: Axes, estimates: Mapping[str, Estimate], truth: Any) -> None:
    quantity = next(iter(estimates.values())).quantity
    if others := {one.quantity for one in estimates.values()} - {quantity}:
        raise FlashError(f"One axis cannot show a {quantity} and a {others.pop()}; plot them apart.")
    scale = unit_of(quantity)[1]
    marks = [] if truth is None else [float(truth) / scale]
    _plot_bars(ax, [_bar_of(estimate, scale) for estimate in estimates.values()], marks, "{:.4g}")
    for mark in marks:
        ax.axvline(mark, color=MODEL, lw=0.8, ls="--")
    ax.set_xlabel(quantity_label(quantity))


def plot_comparison(
    estimates: Mapping[str, Estimate], ax: Axes | None = None, *, truth: float | None = None
) -> Axes:
    """Draws estimates with twice their uncertainty. Doubtful ones are hollow.

    One that lies far off is an arrow at the edge, with its value, so that the others can be told apart.

    For a batch it draws each estimator's mean and scatter. With a truth, those are of its errors, beside the
    Cramér–Rao bound and the share that is covered.

    Args:
        estimates: By name, such as those of `compare`.
        ax: The axes to draw on; by default new ones.
        truth: A value (SI) to mark with a line; by default the comparison's own.

    Returns:
        The axes.

    Examples:
        >>> sf.plot_comparison(sf.compare(curve, slab, pulse), truth=91.8e-6).get_xlabel()
        'Diffusivity (mm²/s)'
    """
    ax = axes_or_new(ax, (6.4, 3.2))
    bound = None
    if isinstance(estimates, Comparison) and truth is None:
        truth = estimates.truth
        bound = estimates.bound
    if truth is not None and np.ndim(next(iter(estimates.values())).value):
        _plot_study(ax, Comparison(estimates, truth=truth, bound=bound))
    else:
        _plot_estimates(ax, estimates, truth)
    labels = [f"{name} (no value)" if np.isnan(one.value).all() else name for name, one in estimates.items()]
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    return ax
