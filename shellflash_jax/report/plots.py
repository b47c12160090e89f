"""Plots that take and return Matplotlib axes. Times are shown in ms."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Float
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
# Beyond this bias (%), a study is drawn on a scale that turns logarithmic.
_FAR_OFF = 10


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
        (~used, {"color": FLAGGED, "ms": 4, "label": "masked"}),
    ):
        if chosen.any():
            thinned = np.flatnonzero(chosen)[:: chosen.sum() // _MOST_POINTS + 1]
            ax.plot(times[thinned], values[thinned], ".", mew=0, **style)  # type: ignore[arg-type]


def _shot_of_joint(curve: Thermogram, joint: JointResult) -> np.ndarray:
    """The residuals of the shot that this curve is. Those alone leave its fit smooth."""
    alike = [np.asarray(one) for one in joint.residuals if one.shape == curve.signal.shape]
    if not alike:
        raise FlashError("This curve is none of the joint fit's shots; give one of those.")
    return min(alike, key=lambda one: np.nanmedian(abs(np.diff(np.asarray(curve.signal) - one, 2))))


def _residuals_of(curve: Thermogram, result: Any) -> np.ndarray:
    """Those of the best model that a result holds."""
    if isinstance(result, JointResult):
        return _shot_of_joint(curve, result)
    if isinstance(result, Comparison):
        result = result["fit"]
    result = getattr(result, "best", result)
    for holder in (result, getattr(result, "fit", None)):
        if np.shape(getattr(holder, "residuals", ())) == curve.signal.shape and curve.signal.ndim == 1:
            return np.asarray(holder.residuals)  # type: ignore[union-attr]
    raise FlashError(f"This {type(result).__name__} holds no fit of this one curve; plot the result of fit.")


def plot_fit(curve: Thermogram, result: Any, ax: Axes | None = None, residual_ax: Axes | None = None) -> Axes:
    """Draws the data, with masked samples marked, the fit, and the residuals.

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
    residuals = _residuals_of(curve, result)
    # A plain fit also has its curve at samples that are NaN.
    fitted = (
        np.asarray(result.fitted) if isinstance(result, FitResult) else np.asarray(curve.signal) - residuals
    )
    ax = axes_or_new(ax, (6.4, 4.6))
    if residual_ax is None:
        residual_ax = ax.inset_axes((0, -0.36, 1, 0.3), sharex=ax)
    times = 1e3 * np.asarray(curve.times)
    signal = np.asarray(curve.signal)
    used = np.asarray(curve.used if getattr(result, "used", None) is None else result.used)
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


def _plot_study(ax: Axes, study: Comparison) -> None:
    columns = study.columns()
    percent = 100 / float(np.mean(study.truth))
    if study.bound is not None and np.isfinite(study.bound):
        reach = percent * study.bound
        ax.axvspan(-reach, reach, color="0.88", lw=0, label="Cramér–Rao bound")
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, borderaxespad=0)
    ax.axvline(0, color=MODEL, lw=0.8, ls="--")
    for row, (bias, scatter, status) in enumerate(
        zip(columns["relative_bias"], columns["relative_scatter"], columns["status"], strict=True)
    ):
        edge, face = (DATA, DATA) if status == "ok" else (FLAGGED, "white")
        ax.errorbar(100 * bias, row, xerr=100 * scatter, fmt="o", color=edge, mfc=face)
    # A method that fails may be off by far more than the others scatter.
    if 100 * np.nanmax(np.abs(columns["relative_bias"]), initial=0) > _FAR_OFF:
        ax.set_xscale("symlog", linthresh=1, linscale=2)
        ax.xaxis.set_major_formatter("{x:g}")
    covered = ax.secondary_yaxis("right")
    shares = [f"{100 * share:.0f} %" if np.isfinite(share) else "–" for share in columns["covered"]]
    covered.set_yticks(range(len(shares)), shares)
    covered.set_ylabel("Covered")
    ax.set_xlabel("Bias ± scatter (%)")


def _plot_estimates(ax: Axes, estimates: Mapping[str, Estimate], truth: Any) -> None:
    quantity = next(iter(estimates.values())).quantity
    if others := {one.quantity for one in estimates.values()} - {quantity}:
        raise FlashError(f"One axis cannot show a {quantity} and a {others.pop()}; plot them apart.")
    scale = unit_of(quantity)[1]
    for row, estimate in enumerate(estimates.values()):
        values = np.asarray(estimate.value) / scale
        if np.isnan(values).all():
            continue
        edge, face = (DATA, DATA) if np.mean(np.asarray(estimate.ok)) > 0.5 else (FLAGGED, "white")
        reach = np.nanstd(values) if values.ndim else 2 * float(estimate.uncertainty) / scale
        ax.errorbar(np.nanmean(values), row, xerr=reach, fmt="o", color=edge, mfc=face)
    if truth is not None:
        ax.axvline(float(truth) / scale, color=MODEL, lw=0.8, ls="--")
    ax.set_xlabel(quantity_label(quantity))


def plot_comparison(
    estimates: Mapping[str, Estimate], ax: Axes | None = None, *, truth: float | None = None
) -> Axes:
    """Draws estimates with twice their uncertainty. Doubtful ones are hollow.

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
