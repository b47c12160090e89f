"""Plots that take and return Matplotlib axes. Times are shown in ms."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes

from ..fitting.results import Estimate, FitResult
from ..physics.thermogram import Thermogram
from ..text import UNITS, unit_of

if TYPE_CHECKING:
    from ..solvers.finite_volume import TemperatureField

DATA, MODEL, FLAGGED = "#4477aa", "#111111", "#cc3311"
_TIME = "Time (ms)"
_MOST_POINTS = 20_000


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def quantity_label(quantity: str) -> str:
    words = quantity.removeprefix("geometry.").replace("_", " ")
    return f"{words.capitalize()} ({unit_of(quantity)[0]})"


def _dots(ax: Axes, times: np.ndarray, values: np.ndarray, used: np.ndarray) -> None:
    for chosen, style in (
        (used, {"color": DATA, "ms": 2.5, "label": "data"}),
        (~used, {"color": FLAGGED, "ms": 4, "label": "masked"}),
    ):
        if chosen.any():
            thinned = np.flatnonzero(chosen)[:: chosen.sum() // _MOST_POINTS + 1]
            ax.plot(times[thinned], values[thinned], ".", mew=0, **style)  # type: ignore[arg-type]


def plot_fit(
    curve: Thermogram, result: FitResult, ax: Axes | None = None, residual_ax: Axes | None = None
) -> Axes:
    """Draws the data, with masked samples marked, the fit, and the residuals.

    Args:
        curve: The signal that was fitted.
        result: From `fit`.
        ax: The axes to draw on; by default new ones.
        residual_ax: Axes for the residuals; by default a strip below `ax`.

    Returns:
        The axes.

    Examples:
        >>> sf.plot_fit(curve, sf.fit(curve, slab, pulse)).figure.savefig("fit.png")
    """
    ax = axes_or_new(ax, (6.4, 4.6))
    if residual_ax is None:
        residual_ax = ax.inset_axes((0, -0.36, 1, 0.3), sharex=ax)
    times = 1e3 * np.asarray(curve.times)
    signal = np.asarray(curve.signal)
    used = np.asarray(curve.used)
    _dots(ax, times, signal, used)
    step = len(times) // _MOST_POINTS + 1
    ax.plot(times[::step], np.asarray(result.fitted)[::step], color=MODEL, lw=0.7, label="fit")
    ax.set_ylabel("Signal")
    ax.tick_params(labelbottom=False)
    ax.legend(
        loc="lower right" if result.model.amplitude > 0 else "upper right", markerscale=2, frameon=False
    )
    _dots(residual_ax, times, np.asarray(result.residuals), used)
    residual_ax.axhline(0, color=MODEL, lw=0.6)
    reach = 1.4 * np.abs(np.asarray(result.residuals)[used]).max()  # with a margin
    if 0 < reach < np.inf:
        residual_ax.set_ylim(-reach, reach)
    residual_ax.set(xlabel=_TIME, ylabel="Residual")
    return ax


def plot_sensitivity(
    times: Float[ArrayLike, " samples"],
    sensitivities: Mapping[str, Float[ArrayLike, " samples"]],
    ax: Axes | None = None,
) -> Axes:
    """Draws how much each sample moves an estimate.

    Args:
        times: Of the samples (s).
        sensitivities: Results of `sensitivity`, by the names for the legend.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> slopes = sf.sensitivity(sf.integral_estimate, curve, slab, pulse)
        >>> sf.plot_sensitivity(times, {"closed form": slopes}).figure.savefig("slopes.png")
    """
    ax = axes_or_new(ax)
    for name, values in sensitivities.items():
        ax.plot(1e3 * np.asarray(times), 1e6 * np.asarray(values), label=name)
    ax.axhline(0, color=MODEL, lw=0.6)
    ax.set(xlabel=_TIME, ylabel="dα/dT̃ (mm²/s per unit of signal)")
    ax.legend(frameon=False)
    return ax


def plot_comparison(
    estimates: Mapping[str, Estimate], ax: Axes | None = None, *, truth: float | None = None
) -> Axes:
    """Draws estimates with twice their uncertainty. Doubtful ones are hollow.

    Args:
        estimates: By name, such as those of `compare`.
        ax: The axes to draw on; by default new ones.
        truth: A value (SI) to mark with a line.

    Returns:
        The axes.

    Examples:
        >>> sf.plot_comparison(sf.compare(curve, slab, pulse), truth=91.8e-6).get_xlabel()
        'Diffusivity (mm²/s)'
    """
    ax = axes_or_new(ax, (6.4, 3.2))
    quantity = next(iter(estimates.values())).quantity
    scale = UNITS[quantity][1]
    for row, estimate in enumerate(estimates.values()):
        edge, face = (DATA, DATA) if estimate.ok else (FLAGGED, "white")
        value = float(estimate.value) / scale
        reach = 2 * float(estimate.uncertainty) / scale
        ax.errorbar(value, row, xerr=reach, fmt="o", color=edge, mfc=face)
    if truth is not None:
        ax.axvline(truth / scale, color=MODEL, lw=0.8, ls="--")
    labels = [name + " (no value)" * bool(np.isnan(estimate.value)) for name, estimate in estimates.items()]
    ax.set_yticks(range(len(labels)), labels)
    ax.set(xlabel=quantity_label(quantity), ylim=(len(labels) - 0.5, -0.5))
    return ax


def plot_field(field: "TemperatureField", ax: Axes | None = None) -> Axes:
    """Draws the rise over time and position, scaled to show the rear face too.

    Args:
        field: From `FiniteVolume.field`.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> sf.plot_field(sf.FiniteVolume(21).field(model, times)).figure.savefig("field.png")
    """
    from matplotlib.colors import PowerNorm

    ax = axes_or_new(ax)
    rise = np.asarray(field.rise).T
    norm = PowerNorm(0.5, 0, min(rise.max(), 4 * float(np.max(np.asarray(field.capacities) @ rise))))
    mesh = ax.pcolormesh(
        1e3 * np.asarray(field.times),
        1e3 * np.asarray(field.positions),
        rise,
        norm=norm,
        cmap="inferno",
        shading="gouraud",
    )
    ax.figure.colorbar(mesh, ax=ax, label="Rise", extend="max")
    ax.set(xlabel=_TIME, ylabel="Position (mm)")
    return ax


def plot_map(
    result: Estimate, shape: tuple[int, int], ax: Axes | None = None, *, misfit: bool = False
) -> Axes:
    """Draws a batch of pixels as an image. Those that are not OK are grey.

    It shows the sample's unknown; or, if that was given, what was fitted instead, such as the thickness.

    Args:
        result: From `fit_batch`, or any estimate with one entry for each pixel.
        shape: The image's (height, width).
        ax: The axes to draw on; by default new ones.
        misfit: Whether to show each pixel's misfit instead, that of pixels which are not OK included.

    Returns:
        The axes.

    Raises:
        ValueError: If the shape does not hold the batch.

    Examples:
        >>> found = sf.fit_batch(sf.Thermogram(times, np.tile(curve.signal, (6, 1))), slab, pulse)
        >>> sf.plot_map(found, (2, 3)).get_xlabel()
        'Column'
    """
    ax = axes_or_new(ax, (6.0, 4.6))
    if misfit:
        values = 100 * np.asarray(result.misfit)  # type: ignore[attr-defined]
        label = "Misfit (% of the amplitude)"
    else:
        name, fitted = getattr(result, "_headline", (result.quantity, result.value))
        values = np.where(result.ok, np.asarray(fitted) / unit_of(name)[1], np.nan)
        label = quantity_label(name)
    low, high = np.nanpercentile(values, [0.5, 99.5]) if np.isfinite(values).any() else (0, 1)
    style: dict = (
        {"vmin": 0, "vmax": max(high, 1), "cmap": "magma"} if misfit else {"vmin": low, "vmax": high}
    )
    ax.set_facecolor("0.8")
    image = ax.imshow(values.reshape(shape), interpolation="nearest", **style)
    ax.figure.colorbar(image, ax=ax, label=label)
    ax.set(xlabel="Column", ylabel="Row")
    return ax
