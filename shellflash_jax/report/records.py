"""An analysis as JSON and CSV, in SI. Within a format version, keys and columns are only ever added."""

import csv
import dataclasses
import io
import json
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..analysis.analyze import Analysis
from ..analysis.series.means import SeriesPoint
from ..analysis.shots.result import ShotResult
from ..errors import FlashError
from ..fitting.results import Estimate
from ..fitting.status import Status
from ..physics.geometry import AbstractGeometry
from ..readers.setup.instrument import Instrument, as_toml
from ..readers.shots.folders import RESULT_HEADER
from ..table import Tabular
from ..text import as_cell
from ..uncertainty.budget import Budget
from .saving import save

FORMAT_VERSION = 1
_COLUMNS: tuple[str, ...] = ("file", "column", "status", "temperature")
_COLUMNS += ("diffusivity", "contact_resistance", "uncertainty", "interval_low", "interval_high")
_COLUMNS += ("conductivity", "conductivity_uncertainty", "biot", "thickness", "warnings")
_COLUMNS += (
    "specific_heat",
    "specific_heat_uncertainty",
    "in_plane_diffusivity",
    "in_plane_diffusivity_uncertainty",
    "sample",
    "plain_value",
    "clock",
)
_SERIES_COLUMNS = (
    "sample",
    "temperature",
    "status",
    "shots_used",
    "shots_left_out",
    "diffusivity",
    "contact_resistance",
    "uncertainty",
    "interval_low",
    "interval_high",
    "conductivity",
    "conductivity_uncertainty",
    "specific_heat",
    "specific_heat_uncertainty",
    "in_plane_diffusivity",
    "in_plane_diffusivity_uncertainty",
    "warnings",
)


def _described(geometry: AbstractGeometry) -> dict[str, Any]:
    """The place that is watched is named only where it is not the rear face."""
    named = {
        field.name: getattr(geometry, field.name)
        for field in dataclasses.fields(geometry)
        if field.name[0] != "_"
    }
    if not geometry.has_probe:
        named.pop("probe", None)
    if geometry.face == "front":
        named["face"] = "front"
    return {"type": type(geometry).__name__} | named


def plain(value: Any) -> Any:
    """Numbers, text, lists and dicts, with None for what is not finite."""
    if isinstance(value, AbstractGeometry):
        return plain(_described(value))
    if dataclasses.is_dataclass(value):
        return {"type": type(value).__name__} | {
            field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)
        }
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "_asdict"):
        return plain(value._asdict())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "dtype"):
        return plain(np.asarray(value).tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def _estimate(estimate: Estimate) -> dict[str, Any]:
    status = Status(int(estimate.status)).name.lower()
    return {
        "diffusivity": None,
        estimate.quantity: estimate.value,
        "uncertainty": estimate.uncertainty,
        "status": status,
    }


def _outcome(item: ShotResult | SeriesPoint) -> dict[str, Any]:
    def summary(budget: Budget, name: str) -> dict[str, Any]:
        return {
            name: budget.value,
            "uncertainty": budget.uncertainty,
            "interval": budget.interval,
            "budget": budget.terms,
        }

    record = dict.fromkeys(("diffusivity", "uncertainty", "interval", "budget", "conductivity"))
    if item.budget:
        record |= summary(item.budget, item.budget.quantity)
    for key, name in (("conductivity",) * 2, ("specific_heat",) * 2, ("in_plane_diffusivity", "in_plane")):
        record[key] = (budget := getattr(item, name, None)) and summary(budget, "value")
    return {"temperature": item.temperature} | record | {"model_shares": item.model_shares}


def _shot(result: ShotResult) -> dict[str, Any]:
    shot = result.shot
    fit = result.fit
    record: dict[str, Any] = {
        "file": shot.file if shot else result.name,
        "column": shot and shot.column,
        "status": result.status,
    }
    record |= _outcome(result) | {"warnings": result.warnings, "effects": result.effects}
    record["estimates"] = {name: _estimate(estimate) for name, estimate in (result.estimates or {}).items()}
    details: dict[str, Any] = {
        name: getattr(shot, name, None)
        for name in ("format", "material", "instrument_diffusivity", "flash_time")
    }
    details["origins"] = result.origins
    details["sample"] = result.sample
    details["plain_value"] = fit and fit.value
    details["clock"] = shot and shot.clock
    details["notes"] = shot and shot.notes
    details |= dict.fromkeys(
        ("thickness", "geometry", "pulse", "parameters", "samples", "samples_used", "residual_rms", "models")
    )
    details["at_bound"] = fit and fit.at_bound
    details["rival"] = fit and fit.rival
    if fit is not None and result.used is not None:
        uncertainties = fit.uncertainties
        details |= {
            "thickness": fit.model.geometry.thickness,
            "geometry": fit.model.geometry,
            "pulse": {
                "type": type(fit.model.pulse).__name__,
                "centroid": np.asarray(fit.model.pulse.centroid),
            },
            "parameters": {
                name: {"value": value, "uncertainty": uncertainties[name]}
                for name, value in fit.parameters.items()
            }
            | {name: {"value": value, "uncertainty": None} for name, value in result.held.items()},
            "samples": len(result.used),
            "samples_used": result.used.sum(),
            "residual_rms": fit.residual_rms,
        }
    if result.ranking:
        details["models"] = [
            {"name": name, "score": score, "residual_rms": rms} | _estimate(one)
            for name, score, rms, one in result.ranking.candidates
        ]
    return record | details


def as_record(analysis: Analysis) -> dict[str, Any]:
    series = [
        {"sample": point.sample, "shots": point.shots, "left_out": point.left_out}
        | _outcome(point)
        | {"status": point.status, "warnings": point.warnings, "effects": point.effects}
        for point in analysis.series
    ]
    return plain(
        {
            "format_version": FORMAT_VERSION,
            "shots": [_shot(result) for result in analysis.shots],
            "series": series,
            "curves": analysis.curves,
            "warnings": analysis.warnings,
            "settings": analysis.settings.as_dict(),
            "inputs": [{"file": path.name, "sha256": digest} for path, digest in analysis.checksums.items()],
            "shellflash_version": __version__,
        }
    )


def as_json(analysis: Analysis) -> str:
    return json.dumps(as_record(analysis), indent=1, allow_nan=False) + "\n"


def csv_lines(rows: Iterable[Iterable[Any]]) -> str:
    buffer = io.StringIO()
    cells = (
        [as_cell(cell) if isinstance(cell, str) else "" if cell != cell else cell for cell in row]
        for row in rows
    )
    csv.writer(buffer, lineterminator="\n").writerows(cells)
    return buffer.getvalue()


def _flat(record: dict[str, Any], columns: Iterable[str]) -> list[Any]:
    conductivity, ends = record["conductivity"] or {}, record["interval"] or (None, None)
    derived = {
        "interval_low": ends[0],
        "interval_high": ends[1],
        "conductivity": conductivity.get("value"),
        "conductivity_uncertainty": conductivity.get("uncertainty"),
        "biot": (record.get("parameters") or {}).get("biot", {}).get("value"),
        "warnings": " | ".join(
            f"{notice['code']}: {notice['message']}" for notice in record.get("warnings", ())
        ),
    }
    for name in ("specific_heat", "in_plane_diffusivity"):
        derived |= {
            name: (record[name] or {}).get("value"),
            f"{name}_uncertainty": (record[name] or {}).get("uncertainty"),
        }
    return [FORMAT_VERSION, *((record | derived).get(column) for column in columns)]


def _other_result(result: Any) -> dict[str, Any]:
    if not callable(getattr(result, "columns", None)):
        raise FlashError(
            f"write_json takes a result, such as that of fit, and not a {type(result).__name__}."
        )
    summary = result._summary() if isinstance(result, Tabular) else {}
    record = {"format_version": FORMAT_VERSION, "result": type(result).__name__, **summary}
    return plain(record | {"columns": result.columns(), "shellflash_version": __version__})


def write_json(analysis: Any, path: str | os.PathLike) -> None:
    """Writes any result as JSON, in SI.

    An analysis is written whole, as `shellflash analyze --json` prints it. Any other result gives its
    `columns`, beside what holds for all of their rows.

    Args:
        analysis: A result, such as that of `analyze`, `fit` or `budget`.
        path: The file to write.

    Raises:
        FlashError: If the file cannot be written, or is one of the analysis's inputs.

    Examples:
        >>> sf.write_json(sf.analyze("shot.csv", thickness=2e-3, pulse=pulse), "results.json")
        >>> sf.write_json(sf.fit(curve, slab, pulse), "fit.json")
    """
    if isinstance(analysis, Analysis):
        save(Path(path), as_json(analysis), analysis.checksums)
    else:
        save(Path(path), json.dumps(_other_result(analysis), indent=1, allow_nan=False) + "\n")


def write_instrument(instrument: Instrument, path: str | os.PathLike) -> None:
    """Writes a calibration as TOML, as `shellflash calibrate` does.

    Args:
        instrument: From `calibrate` or `read_instrument`.
        path: The file to write.

    Raises:
        FlashError: If the file cannot be written.

    Examples:
        >>> _ = Path("rig.toml").write_text('[limits]\\nhighpass_rate = "0.01 1/s"')
        >>> sf.write_instrument(sf.read_instrument("rig.toml"), "copy.toml")
    """
    save(Path(path), as_toml(instrument))


def write_csv(analysis: Analysis, path: str | os.PathLike, of: str = "shots") -> None:
    """Writes a row for each shot, or for each mean, in SI.

    Args:
        analysis: From `analyze`.
        path: The file to write.
        of: "shots", or "series" for the means.

    Raises:
        FlashError: If the file cannot be written, or is one of the analysis's inputs.

    Examples:
        >>> sf.write_csv(sf.analyze("shot.csv", thickness=2e-3, pulse=pulse), "results.csv")
    """
    save(Path(path), as_csv(analysis, of), analysis.checksums)


def as_csv(analysis: Analysis, of: str = "shots") -> str:
    if of not in ("shots", "series"):
        raise FlashError(f"The rows are of 'shots' or 'series', not of {of!r}.")
    records = as_record(analysis)[of]
    columns = _COLUMNS
    if of == "series":
        columns = _SERIES_COLUMNS
        records = [
            one | {"shots_used": len(one["shots"]), "shots_left_out": len(one["left_out"])} for one in records
        ]
    rows = [_flat(record, columns) for record in records]
    return csv_lines([(RESULT_HEADER, *columns), *rows])
