"""`shellflash batch`."""

import io
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.sources import checksum
from ..batch.fit_batch import MAX_CURVES, fit_batch
from ..batch.rows import BatchResult
from ..errors import FlashError
from ..fitting.problem import FitProblem
from ..fitting.status import Status
from ..physics.pulse import InstantPulse
from ..readers.shots.folders import RESULT_HEADER
from ..readers.shots.stacks import read_curves
from ..report.batch_log import PART, open_log, progress_path
from ..report.records import plain
from ..report.saving import check_outputs, save, save_figure
from ..text import printable
from .call import Call
from .progress import progress_bar

# Samples between two writes: at most a few seconds of work are lost to a kill.
BLOCK_SAMPLES = 10_000_000


def _summary(columns: dict[str, np.ndarray], quantity: str) -> tuple[Any, Any, Any]:
    names, places = np.unique(columns["status"], return_inverse=True)
    return (
        columns[quantity],
        np.array([Status[name.upper()] for name in names], np.int32)[places],
        columns["misfit"],
    )


def _as_images(columns: dict[str, np.ndarray], image: tuple[int, int] | None) -> bytes:
    arrays = {
        name: column.reshape(image or -1)
        for name, column in columns.items()
        if name not in ("curve", "row", "column")
    }
    buffer = io.BytesIO()
    np.savez(buffer, **arrays | {RESULT_HEADER: columns[RESULT_HEADER][0]})  # type: ignore[arg-type]
    return buffer.getvalue()


def _save_map(path: Path, results: BatchResult, image: tuple[int, int], inputs: list[Path]) -> None:
    from matplotlib.figure import Figure

    from ..report.plots import plot_map

    figure = Figure((11.5, 4.4))
    axes = figure.subplots(1, 2, gridspec_kw={"left": 0.06, "right": 0.96, "top": 0.96, "wspace": 0.22})
    for ax, misfit in zip(axes, (False, True), strict=True):
        plot_map(results, image, ax, misfit=misfit)
    save_figure(path, figure, inputs)


def run(call: Call) -> int:
    flags = call.flags
    call.refuse_uncertainties()
    settings = call.settings
    geometry, pulse, options = (
        settings.geometry_for(None),
        settings.pulse or InstantPulse(),
        settings.fit_options,
    )
    if isinstance(settings.flash_time, str):
        raise FlashError("batch takes no --flash-time auto; give the time, as analyze finds it in one curve.")
    curves = read_curves(flags.path, settings.reading, times_path=flags.times, time_axis=flags.time_axis)
    if curves.size > MAX_CURVES:
        raise FlashError(
            f"{flags.path.name} holds {curves.size:,} curves, above the limit of {MAX_CURVES:,}; split it."
        )
    curves = curves._replace(times=(times := curves.times - settings.flash_time))
    FitProblem.of(curves.block(0, 1), geometry, pulse, window=settings.window, **options)
    for notice in curves.notices:
        print(printable(f"shellflash: {notice.message}"), file=sys.stderr)
    if times.ndim == 1 and not np.all(np.diff(times) > 0):
        raise FlashError(Status.TIMES_NOT_INCREASING.reason)
    if flags.map_path and not curves.image:
        raise FlashError(f"--map needs an image stack, but {flags.path.name} holds curves; drop it.")
    if settings.pulse is None:
        print(
            "shellflash: The pulse is not known and is taken as instant, which reads low; give --pulse.",
            file=sys.stderr,
        )

    output = flags.output or Path(f"{flags.path.stem}-results.csv")
    map_path = (flags.map_path or output.with_suffix(".png")) if curves.image else None
    inputs = [flags.path, *call.files, *filter(None, [flags.times])]
    as_arrays = output.suffix.casefold() == ".npz"
    log_path = output.with_name(output.name + PART) if as_arrays else output
    check_outputs([output, progress_path(log_path), map_path, log_path if as_arrays else None], inputs)
    recipe = {
        "geometry": geometry,
        "pulse": pulse,
        "window": settings.window,
        "flash_time": settings.flash_time,
        **options,
    }
    recipe |= {name: getattr(flags, name) for name in ("time_axis", "time_unit", "column", "decimal")}
    recipe |= {
        "interval": settings.interval,
        "input": checksum(flags.path),
        "times": flags.times and checksum(flags.times),
    }
    recipe["values"] = settings.known_values

    if as_arrays and output.exists() and not (flags.restart or log_path.exists()):
        raise FlashError(f"{output} exists; choose another --output, or give --restart.")
    quantity, block = str(geometry.unknown), max(BLOCK_SAMPLES // times.shape[-1], 1)
    with open_log(log_path, plain(recipe), flags.restart) as log, ThreadPoolExecutor(1) as writer:
        parts, fallbacks = (
            [_summary(log.columns(("status", quantity, "misfit")), quantity)] if log.done else [],
            Counter[str](),
        )
        with progress_bar(keep=True) as bar:
            task = bar.add_task("Curves", total=curves.size, completed=log.done)
            writing = writer.submit(lambda: None)
            for start in range(log.done, curves.size, block):
                stop = min(start + block, curves.size)
                result = fit_batch(
                    curves.block(start, stop), geometry, pulse, window=settings.window, **options
                )
                writing.result()
                writing = writer.submit(log.append, result, curves)  # while the next block is fitted
                parts.append((result.value, result.status, result.misfit))
                fallbacks.update(result.fallbacks)
                bar.update(task, completed=stop)
            writing.result()
        if as_arrays:
            save(output, _as_images(log.columns(), curves.image), inputs)
            log_path.unlink()
            progress_path(log_path).unlink()
    values, statuses, misfits = map(np.concatenate, zip(*parts, strict=True))
    results = BatchResult(quantity, values, values * np.nan, statuses, None, {}, {}, misfits, dict(fallbacks))  # type: ignore[arg-type]
    print(f"{results}\n\nResults: {printable(str(output))}")
    if map_path and curves.image:
        _save_map(map_path, results, curves.image, inputs)
        print(f"Map: {printable(str(map_path))}")
    return int(np.isnan(results.value).any())
