"""`shellflash batch`."""

import hashlib
import io
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.common_flash import common_flash_time
from ..analysis.films import Frames, screened, spread_sample
from ..analysis.readings import of_no_solid, readings_table
from ..analysis.settings import Settings
from ..analysis.sources import checksum
from ..batch.fit_batch import MAX_CURVES, fit_batch
from ..batch.rows import BatchResult
from ..errors import FlashError
from ..fitting.problem import FitProblem
from ..fitting.status import Status
from ..physics.model import argument_names
from ..physics.pulse import InstantPulse
from ..physics.thermogram import Thermogram
from ..readers.formats.frames import frame_files
from ..readers.shots.flash_time import check_near_flash
from ..readers.shots.folders import RESULT_HEADER
from ..readers.shots.region import read_region, region_file
from ..readers.shots.shot import Shot
from ..readers.shots.stacks import read_curves
from ..report.batch_log import PART, BatchLog, open_log, progress_path
from ..report.batch_summary import Summary
from ..report.records import plain
from ..report.saving import check_outputs, save, save_figure
from ..runtime.devices import devices_in_use
from ..text import duration, measured, printable
from .call import Call
from .progress import progress_bar

# Samples for each device between two writes: at most a few seconds of work are lost to a kill.
BLOCK_SAMPLES = 10_000_000
# The flash is not where the user said if it is this many uncertainties away, and this share of a frame.
_CLEARLY_OFF, _OF_A_FRAME = 5, 0.25


def _say(message: str) -> None:
    print(printable(f"shellflash: {message}"), file=sys.stderr)


class _Job:
    """The curves, and how they are to be fitted."""

    def __init__(self, call: Call) -> None:
        call.refuse_uncertainties()
        self._flags = flags = call.flags
        self._settings = settings = call.settings
        self.geometry = settings.geometry_for(None)
        self.pulse = settings.pulse or InstantPulse()
        self.options = {"window": settings.window, **settings.fit_options}
        self.curves = read_curves(
            flags.path, settings.reading, times_path=flags.times, time_axis=flags.time_axis
        )
        self.sources = frame_files(flags.path)[0] if flags.path.is_dir() else [flags.path]
        self.inputs = [*self.sources, *call.files, *filter(None, [flags.times, region_file(flags.region)])]
        self.inside = None if flags.region is None else read_region(flags.region, self.curves.image)
        self._check()
        self.problem = FitProblem.of(self.curves.block(0, 1), self.geometry, self.pulse, **self.options)
        self.is_film = self.curves.image is not None and self.curves.times.ndim == 1
        self._frames: Frames | None = None
        for notice in self.curves.notices:
            _say(notice.message)
        if settings.pulse is None:
            _say("The pulse is not known and is taken as instant, which reads low; give --pulse.")

    def _check(self) -> None:
        name = self._flags.path.name
        curves = self.curves
        if curves.size > MAX_CURVES:
            raise FlashError(
                f"{name} holds {curves.size:,} curves, above the limit of {MAX_CURVES:,}; split it."
            )
        if curves.times.ndim == 1 and not np.all(np.diff(curves.times) > 0):
            raise FlashError(Status.TIMES_NOT_INCREASING.reason)
        if not isinstance(self._settings.flash_time, str):
            check_near_flash(curves.times - self._settings.flash_time)
        if self._flags.map_path and not curves.image:
            raise FlashError(f"--map needs an image stack, but {name} holds curves; drop it.")

    def found_flash_time(self, near: float | None = None) -> tuple[float, float]:
        return common_flash_time(self.curves, self.inside, self._settings, near)

    def screen(self, flash_time: float) -> None:
        if self.is_film:
            signals = spread_sample(self.curves, self.inside)
            self._frames = screened(self.curves.times, signals, flash_time, self._settings)
            for notice in self._frames.notices:
                _say(notice.message)

    def first_shot(self, flash_time: float) -> Shot:
        """It stands for all in telling what was read."""
        curves = self.curves
        times = np.atleast_2d(curves.times)[0] - flash_time
        what = "{} × {} pixels".format(*curves.image) if curves.image else f"{curves.size:,} curves"
        curve = Thermogram(times, np.zeros(len(times)))
        return Shot(curve=curve, file=self._flags.path.name, clock=curves.clock, _headings={"signal": what})

    @property
    def recipe(self) -> dict[str, Any]:
        """All that the results depend on. A run resumes only with the same."""
        flags = self._flags
        settings = self._settings
        digests = [checksum(path) for path in self.sources]
        recipe = {
            "geometry": self.geometry,
            "pulse": self.pulse,
            "flash_time": settings.flash_time,
            **self.options,
        }
        recipe |= {
            name: getattr(flags, name)
            for name in ("time_axis", "time_unit", "time_column", "column", "decimal")
        }
        return recipe | {
            "interval": settings.interval,
            "input": _digest("".join(digests).encode()) if flags.path.is_dir() else digests[0],
            "times": flags.times and checksum(flags.times),
            "values": settings.known_values,
            "region": None if self.inside is None else _digest(self.inside.tobytes()),
        }

    def fit(self, start: int, stop: int, flash_time: float) -> BatchResult:
        block = self.curves.block(start, stop)
        signal = block.signal
        inside = None if self.inside is None else self.inside[start:stop]
        if inside is not None:
            # A block with no pixel of the region fits one, for the layout of its results.
            signal = signal[inside] if inside.any() else signal[:1]
        frames = self._frames or Frames(np.asarray(block.times))
        curves = frames.curves(signal, flash_time, self.geometry)  # type: ignore[arg-type]
        result = fit_batch(curves, self.geometry, self.pulse, **self.options)
        if frames.is_spoilt:
            result = result.replace(status=np.where(result.ok, np.int32(Status.MISFIT), result.status))
        return result if inside is None else result._among(inside)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _fit_the_rest(job: _Job, log: BatchLog, flash_time: float) -> Summary:
    size = job.curves.size
    summary = Summary(size, job.problem.unknown, job.problem.free)
    for columns in log.parts(("status", summary.headline, "misfit")):
        summary.add_stored(columns)
    block = max(BLOCK_SAMPLES * len(devices_in_use()) // job.curves.times.shape[-1], 1)
    with progress_bar(keep=True) as bar, ThreadPoolExecutor(1) as writer:
        task = bar.add_task("Curves", total=size, completed=log.done)
        writing = writer.submit(lambda: None)
        for start in range(log.done, size, block):
            stop = min(start + block, size)
            result = job.fit(start, stop, flash_time)
            writing.result()
            writing = writer.submit(log.append, result, job.curves)  # while the next block is fitted
            summary.add(result)
            bar.update(task, completed=stop)
        writing.result()
    return summary


def _as_images(log: BatchLog, image: tuple[int, int] | None) -> bytes:
    parts = list(log.parts())
    names = [name for name in parts[0] if name not in ("curve", "row", "column")]
    arrays = {name: np.concatenate([part[name] for part in parts]).reshape(image or -1) for name in names}
    buffer = io.BytesIO()
    np.savez(buffer, **arrays | {RESULT_HEADER: parts[0][RESULT_HEADER][0]})  # type: ignore[arg-type]
    return buffer.getvalue()


def _save_map(path: Path, results: BatchResult, image: tuple[int, int], inputs: list[Path]) -> None:
    from matplotlib.figure import Figure

    from ..report.plots import plot_map

    figure = Figure((11.5, 4.4))
    left, right = figure.subplots(
        1, 2, gridspec_kw={"left": 0.06, "right": 0.96, "top": 0.96, "wspace": 0.22}
    )
    plot_map(results, image, left)
    plot_map(results, image, right, misfit=True)
    save_figure(path, figure, inputs)


def _hint_at_the_flash(job: _Job, given: float, is_mostly_misfit: bool) -> None:
    """A film's flash may be a frame off with no pixel noticing, though together they do."""
    is_delay_free = any(name in job.problem.free for name in argument_names(lambda one: one.moves_the_flash))
    if not is_mostly_misfit and (is_delay_free or not job.is_film):
        return
    try:
        found, uncertainty = job.found_flash_time(None if is_mostly_misfit else given)
    except FlashError:
        return
    frame = np.median(np.diff(job.curves.times))
    if abs(found - given) > max(_CLEARLY_OFF * uncertainty, _OF_A_FRAME * frame):
        lead = (
            "They fit if"
            if is_mostly_misfit
            else "The results may be biased, for together the pixels say that"
        )
        print(f"{lead} the flash was at {duration(found)}; give --flash-time auto, or that time.")


def _hint_at_the_axis(job: _Job, results: BatchResult) -> None:
    """With --interval alone, nothing in an array says which way its time runs."""
    statuses = np.asarray(results.status)
    is_mostly_bad = np.mean(statuses[statuses != Status.OUTSIDE_REGION] != Status.OK) > 0.5
    if is_mostly_bad and job.curves.is_axis_guessed:
        print("Most curves fail. The array does not say along which axis its time runs; check --time-axis.")


def _say_if_of_no_solid(results: BatchResult, shot: Shot, settings: Settings) -> bool:
    if "diffusivity" not in results.parameters or not np.any(results.ok):
        return False
    good = np.asarray(results.parameters["diffusivity"])[np.asarray(results.ok)]
    problem = of_no_solid(float(np.median(good)), shot, settings)
    if problem:
        _say(problem)
    return problem is not None


def run(call: Call) -> int:
    flags = call.flags
    job = _Job(call)
    image = job.curves.image
    output = flags.output or Path(
        f"{flags.path.resolve().name if flags.path.is_dir() else flags.path.stem}-results.csv"
    )
    map_path = (flags.map_path or output.with_suffix(".png")) if image else None
    as_arrays = output.suffix.casefold() == ".npz"
    log_path = output.with_name(output.name + PART) if as_arrays else output
    check_outputs([output, progress_path(log_path), map_path, log_path if as_arrays else None], job.inputs)
    if as_arrays and output.exists() and not (flags.restart or log_path.exists()):
        raise FlashError(f"{output} exists; choose another --output, or give --restart.")

    flash_time = call.settings.flash_time
    if isinstance(flash_time, str):
        flash_time, uncertainty = job.found_flash_time()
        print(f"The flash was at {measured(flash_time, uncertainty, 1e-3)} ms.")
    shot = job.first_shot(flash_time)
    print(readings_table([(shot, call.settings)]).text(), end="\n\n")
    job.screen(flash_time)
    with open_log(log_path, plain(job.recipe), flags.restart) as log:
        summary = _fit_the_rest(job, log, flash_time)
        if as_arrays:
            save(output, _as_images(log, image), job.inputs)
            log_path.unlink()
            progress_path(log_path).unlink()

    results = summary.result
    print(results)
    if not isinstance(call.settings.flash_time, str):
        _hint_at_the_flash(job, flash_time, results._is_mostly_misfit)
    _hint_at_the_axis(job, results)
    is_of_no_solid = _say_if_of_no_solid(results, shot, call.settings)
    print(f"\nResults: {printable(str(output))}")
    if map_path and image:
        _save_map(map_path, results, image, job.inputs)
        print(f"Map: {printable(str(map_path))}")
    return int(summary.has_failures or is_of_no_solid)
