"""The HTML report: one file, with no script and nothing fetched."""

import base64
import os
from importlib.resources import files
from pathlib import Path

import jinja2
import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from .. import __version__
from ..analysis.analyze import Analysis
from ..analysis.settings import Settings
from ..analysis.shot_result import ShotResult
from ..analysis.tables import series_table, shots_table
from ..physics.thermogram import Thermogram
from ..readers.units import ZERO_CELSIUS
from ..table import Table
from ..text import UNITS, printable
from .plots import DATA, FLAGGED, plot_fit, quantity_label
from .records import plain
from .saving import picture, save


def _embedded(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(picture(figure)).decode()


def _series_picture(analysis: Analysis) -> str | None:
    shots = [
        (shot.temperature, shot.budget, shot.status)
        for shot in analysis.shots
        if shot.budget and shot.temperature
    ]
    if not shots:
        return None
    quantity = shots[0][1].quantity
    scale, figure = UNITS[quantity][1], Figure((8, 4.2), layout="constrained")
    ax = figure.subplots()
    for status, marker, colour in (("ok", "o", DATA + "88"), ("suspect", "x", FLAGGED)):
        points = [(kelvin, float(budget.value)) for kelvin, budget, own in shots if own == status]
        if points:
            kelvin, values = np.array(points).T
            ax.plot(kelvin - ZERO_CELSIUS, values / scale, marker, color=colour, ms=5, label=f"{status} shot")
    samples = list(dict.fromkeys(point.sample for point in analysis.series))
    for index, sample in enumerate(samples):
        means = [
            (
                point.temperature - ZERO_CELSIUS,
                float(point.budget.value) / scale,
                np.ptp(point.budget.interval) / 2 / scale,
            )
            for point in analysis.series
            if point.budget and point.sample == sample
        ]
        label = "mean and 95 % interval" + f": {printable(sample)}".replace("$", r"\$") * (len(samples) > 1)
        if means:
            celsius, mean, half = np.array(means).T
            ax.errorbar(
                celsius,
                mean,
                half,
                fmt="_-",
                lw=0.9,
                capsize=3,
                color=f"C{index}" if index else "k",
                label=label,
            )
    ax.set(xlabel="Temperature (°C)", ylabel=quantity_label(quantity))
    ax.legend(frameon=False)
    return _embedded(figure)


def _shot_picture(result: ShotResult) -> str | None:
    if result.shot is None:
        return None
    figure, curve = Figure((6.4, 4.6)), result.shot.curve
    margins = {"left": 0.13, "right": 0.98, "bottom": 0.1, "top": 0.96}
    if result.fit is None:
        ax = figure.subplots(gridspec_kw=margins)
        step = len(curve.times) // 20_000 + 1
        ax.plot(1e3 * curve.times[::step], curve.signal[::step], ".", color=DATA, ms=2)
        ax.set(xlabel="Time (ms)", ylabel="Signal")
    else:
        axes = figure.subplots(2, sharex=True, height_ratios=(3, 1), gridspec_kw=margins | {"hspace": 0.06})
        plot_fit(Thermogram(curve.times, curve.signal, result.used), result.fit, *axes)
    return _embedded(figure)


def _described(value: object) -> str:
    if isinstance(value, dict):
        inner = ", ".join(
            f"{name} = {_described(item)}"
            for name, item in value.items()
            if name != "type" and item is not None
        )
        return f"{value['type']}({inner})" if "type" in value else inner
    if isinstance(value, list):
        return f"{len(value)} values" if len(value) > 20 else ", ".join(map(_described, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _settings_table(settings: Settings) -> Table:
    given = {
        name: plain(value.name if isinstance(value, Path) else value)
        for name, value in settings.as_dict().items()
    }
    rows = [[name, _described(value)] for name, value in given.items() if value not in (None, [], {})]
    return Table(
        "In SI. What is not listed comes from the files, or is automatic.", ["Setting", "Value"], rows
    )


def write_report(analysis: Analysis, path: str | os.PathLike) -> None:
    """A self-contained page: the series, each shot's fit, budget and warnings, the settings and checksums."""
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str and not value.isprintable() else value,
    )
    environment.filters["table"] = lambda shown: Markup(
        shown.html() if isinstance(shown, Table) else shown._repr_html_()
    )
    environment.filters["described"] = lambda value: _described(plain(value))
    template = environment.from_string(files(__package__).joinpath("report.html.jinja").read_text("utf-8"))
    page = template.render(
        analysis=analysis,
        version=__version__,
        series_picture=_series_picture(analysis),
        series=series_table(analysis.series),
        shots=shots_table(analysis.shots),
        shot_picture=_shot_picture,
        settings=_settings_table(analysis.settings),
        inputs=Table(
            "", ["File", "SHA-256"], [[path.name, digest] for path, digest in analysis.checksums.items()]
        ),
    )
    save(Path(path), page, analysis.checksums)
