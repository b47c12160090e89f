"""`shellflash batch`."""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from ..analysis.analyze import checksum
from ..batch.fit_batch import MAX_CURVES, fit_batch
from ..errors import FlashError
from ..fitting.problem import FitProblem
from ..fitting.status import Status
from ..physics.pulse import InstantPulse
from ..readers.files import read_curves
from ..report.batch_log import open_log, progress_path
from ..report.records import plain
from ..report.saving import check_outputs, save_figure
from ..text import printable
from .parsing import ParsedFlags
from .progress import progress_bar

# Samples between two writes: at most a few seconds of work are lost to a kill.
BLOCK_SAMPLES = 10_000_000


def run(flags: SimpleNamespace) -> int:
    parsed = ParsedFlags(flags)
    parsed.refuse_uncertainties("batch")
    settings = parsed.settings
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
    inputs = [flags.path, *parsed.files, *filter(None, [flags.times])]
    check_outputs([output, progress_path(output), map_path], inputs)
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

    block = max(BLOCK_SAMPLES // times.shape[-1], 1)
    with open_log(output, plain(recipe), flags.restart) as log:
        with progress_bar(keep=True) as bar:
            task = bar.add_task("Curves", total=curves.size, completed=log.done)
            for start in range(log.done, curves.size, block):
                part = curves.block(start, min(start + block, curves.size))
                log.append(fit_batch(part, geometry, pulse, window=settings.window, **options), curves)
                bar.update(task, completed=log.done)
        results = log.results(str(geometry.unknown))
    print(f"{results}\n\nResults: {printable(str(output))}")
    if map_path and curves.image:
        from matplotlib.figure import Figure

        from ..report.plots import plot_map

        figure = Figure((6.4, 5), layout="constrained")
        plot_map(results, curves.image, figure.subplots())
        save_figure(map_path, figure, inputs)
        print(f"Map: {printable(str(map_path))}")
    return int(np.isnan(results.value).any())
