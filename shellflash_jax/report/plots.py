"""Plots that take and return Matplotlib axes. Times are shown in ms."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from matplotlib.axes import Axes

from ..errors import FlashError
from ..estimators.comparison import Comparison
from ..estimators.joint_result import JointResult
from ..fitting.results import Estimate, FitResult
from ..physics.thermogram import Thermogram
from ..text import heading, unit_of

if TYPE_CHECKING:
    from ..solvers.finite_volume import TemperatureField

DATA, MODEL, FLAGGED = "#4477aa", "#111111", "#cc3311"
_TIME = "Time (ms)"
_MOST_POINTS = 20_000


class _Fitted(NamedTuple):
    signal: Float[np.ndarray, " samples"]
    used: Bool[np.ndarray, " samples"]


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def quantity_label(quantity: str) -> str:
    words = quantity.removeprefix("geometry.").replace("_", " ")
    return heading(words.capitalize(), quantity)


def _dots(ax: Axes, times: np.ndarray, values: np.ndarray, used: np.ndarray) -> None:
    for chosen, style in (
        (used, {"color": DATA, "ms": 2.5, "label": "data"}),
        (~used, {"color": FLAGGED, "ms": 4, "label": "left out"}),
    ):
        if chosen.any():
            thinned = np.flatnonzero(chosen)[:: chosen.sum() // _MOST_POINTS + 1]
            ax.plot(times[thinned], values[thinned], ".", mew=0, **style)  # type: ignore[arg-type]


def _shot_of_joint(curve: Thermogram, joint: JointResult) -> _Fitted:
    """The fit of the shot that this curve is. Only that shot's residuals leave it smooth."""
    signal = np.where(curve.used, curve.signal, 0)  # as the fit saw it
    alike = [
        _Fitted(signal - np.asarray(residuals), np.asarray(used))
        for residuals, used in zip(joint.residuals, joint._used, strict=True)
        if residuals.shape == signal.shape
    ]
    if not alike:
        raise FlashError("This curve is none of the joint fit's shots; give one of those.")
    return min(alike, key=lambda one: np.nanmedian(abs(np.diff(one.signal, 2))))


def _best_fit_in(result: Any, curve: Thermogram) -> _Fitted:
    """That of the best model that a result holds."""
    if isinstance(result, JointResult):
        return _shot_of_joint(curve, result)
    if isinstance(result, Comparison):
        result = result["fit"]
    result = getattr(result, "best", result)
    fit = result if isinstance(result, FitResult) else getattr(result, "fit", None)
    if not isinstance(fit, FitResult) or curve.signal.ndim != 1 or fit.fitted.shape != curve.signal.shape:
        raise FlashError(
            f"This {type(result).__name__} holds no fit of this one curve; plot the result of fit."
        )
    fitted = np.asarray(fit.fitted)
    if hasattr(result, "residuals"):  # a weighing's best model explains part of the plain residuals
        fitted = fitted + np.nan_to_num(np.asarray(fit.residuals) - np.asarray(result.residuals))
    return _Fitted(fitted, np.asarray(curve.used if fit._used is None else fit._used))


def plot_fit(curve: Thermogram, result: Any, ax: Axes | None = None, residual_ax: Axes | None = None) -> Axes:
    """Draws the data, the fit and the residuals. What a mask or a window left out is red.

    Args:
        curve: The signal that was fitted. For a joint fit, that of any of its shots.
        result: From `fit`, or any result that holds a fit: that of `weigh_effects`, `fit_joint`, `posterior`,
            `rank_models` or `compare`, or a shot of `analyze`.
        ax: The axes to draw on; by default new ones.
        residual_ax: Axes for the residuals; by default a strip below `ax`.

    Returns:
        The axes.

    Raises:
        FlashError: If the result holds no fit of this curve.

    Examples:
        >>> sf.plot_fit(curve, sf.fit(curve, slab, pulse)).figure.savefig("fit.png")
    """
    fitted, used = _best_fit_in(result, curve)
    is_new = ax is None
    ax = axes_or_new(ax, (6.4, 4.6))
    if residual_ax is None:
        residual_ax = ax.inset_axes((0, -0.36, 1, 0.3), sharex=ax)
    times = 1e3 * np.asarray(curve.times)
    signal = np.asarray(curve.signal)
    residuals = signal - fitted
    _dots(ax, times, signal, used)
    step = len(times) // _MOST_POINTS + 1
    ax.plot(times[::step], fitted[::step], color=MODEL, lw=0.7, label="fit")
    ax.set_ylabel("Signal")
    ax.tick_params(labelbottom=False)
    ends_high = fitted[used][-1] > (fitted[used].max() + fitted[used].min()) / 2
    ax.legend(loc="lower right" if ends_high else "upper right", markerscale=2, frameon=False)
    _dots(residual_ax, times, residuals, used)
    residual_ax.axhline(0, color=MODEL, lw=0.6)
    reach = 1.4 * np.abs(residuals[used]).max()  # with a margin
    if 0 < reach < np.inf:
        residual_ax.set_ylim(-reach, reach)
    residual_ax.set(xlabel=_TIME, ylabel="Residual")
    if is_new:  # the layout needs a second pass to make room for the strip's label
        ax.figure.canvas.draw()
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
