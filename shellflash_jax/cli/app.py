"""The `shellflash` command's arguments. The work is imported only once they are parsed."""

import gc
import importlib
import io
import os
import sys
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import typer

from .. import __version__
from ..errors import FlashError
from ..text import printable
from . import flags
from .flags import OUTPUT, READING, REFERENCE, SAMPLE, SERIES, Text, flag

WRONG_CALL = 2

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _run(command: str, arguments: dict[str, Any]) -> None:
    gc.set_threshold(200_000)  # imports and tracing make millions of short-lived objects
    from .jax_setup import set_up_jax  # --help needs no JAX

    set_up_jax()
    try:
        code = importlib.import_module(f".{command}", __package__).run(SimpleNamespace(**arguments))
    except BrokenPipeError:
        raise
    except (FlashError, OSError) as error:
        print(f"shellflash: {printable(str(error))}", file=sys.stderr)
        code = WRONG_CALL
    gc.freeze()  # so that the interpreter does not sift them on its way out
    raise typer.Exit(code)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"shellflash {__version__}")
        raise typer.Exit


@app.callback()
def shellflash(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Thermal diffusivity by the flash method. Every length or time needs its unit, as in 2mm or 1.5ms.

    Exit code: 0 when every shot has a result, 1 when some have none, 2 for a wrong call.
    """


@app.command()
def demo(
    output: Annotated[Path, typer.Option(help="Where to save the plot.", metavar="FILE.png")] = Path(
        "shellflash-demo.png"
    ),
    seed: Annotated[int, typer.Option(help="For the noise.", min=0, metavar="N")] = 0,
) -> None:
    """Simulate the paper's six cases with noise, and set the closed form beside the fit."""
    _run("demo", locals())


@app.command()
def simulate(
    shape: flags.Shape = None,
    thickness: flags.Thickness = None,
    inner_radius: flags.InnerRadius = None,
    outer_radius: flags.OuterRadius = None,
    direction: flags.Direction = None,
    diameter: flags.Diameter = None,
    spot: flags.Spot = None,
    view: flags.View = None,
    face: flags.Face = None,
    sample: flags.SampleFile = None,
    pulse: flags.Pulse = None,
    instrument: flags.Instrument = None,
    diffusivity: Annotated[
        Text, flag("Such as 91.8mm2/s; in a layered wall, the unknown layer's.", SAMPLE, "VALUE")
    ] = None,
    biot: Annotated[float | None, flag("Heat loss, hL/k; by default 0.", SAMPLE, "NUMBER")] = None,
    values: Annotated[
        list[str] | None,
        flag(
            "Any other parameter, such as amplitude=2 or coupling=0.1. May be repeated.",
            SAMPLE,
            "NAME=VALUE",
            "--value",
        ),
    ] = None,
    duration: Annotated[Text, flag("By default about 14 half-rise times.", OUTPUT, "TIME")] = None,
    samples: Annotated[int, flag("How many, from the flash on; by default 1001.", OUTPUT, "N")] = 1001,
    noise: Annotated[float, flag("Standard deviation of white noise; by default 0.", OUTPUT, "NUMBER")] = 0.0,
    seed: Annotated[int, flag("For the noise.", OUTPUT, "N")] = 0,
    output: Annotated[Path | None, flag("By default, standard output.", OUTPUT, "FILE.csv")] = None,
) -> None:
    """Write a simulated curve as CSV. The pulse is instant unless one is given."""
    _run("simulate", locals())


@app.command()
def analyze(
    paths: flags.Paths,
    shape: flags.Shape = None,
    thickness: flags.Thickness = None,
    inner_radius: flags.InnerRadius = None,
    outer_radius: flags.OuterRadius = None,
    direction: flags.Direction = None,
    diameter: flags.Diameter = None,
    spot: flags.Spot = None,
    view: flags.View = None,
    face: flags.Face = None,
    sample: flags.SampleFile = None,
    pulse: flags.Pulse = None,
    instrument: flags.Instrument = None,
    free: flags.Free = None,
    values: flags.Values = None,
    window: flags.Window = None,
    loss: flags.Loss = None,
    effects: Annotated[
        Text,
        flag(
            "The effects to weigh: none, or of shift, response_time, slow_share, highpass_time, curvature, "
            "coupling, rim, drift. By default all, unless --free is given.",
            flags.FIT,
            "A,B,C",
        ),
    ] = None,
    rank_models: Annotated[
        bool, flag("Also rank the candidate models for each shot.", flags.FIT, None, "--rank-models")
    ] = False,
    time_unit: flags.TimeUnit = None,
    flash_time: flags.FlashTime = None,
    column: flags.Column = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    interval: flags.Interval = None,
    trigger_column: flags.TriggerColumn = None,
    pulse_column: flags.PulseColumn = None,
    skip: flags.Skip = None,
    hum: flags.Hum = None,
    accept: flags.Accept = None,
    reject: flags.Reject = None,
    temperature: flags.Temperature = None,
    temperature_tolerance: Annotated[
        float, flag("Shots within this many kelvin are repeats; by default 5.", SERIES, "NUMBER")
    ] = 5.0,
    density: Annotated[
        Text, flag("For conductivity: such as 19.3g/cm3+-1%, or a .tbl file.", SERIES, "VALUE")
    ] = None,
    specific_heat: Annotated[
        Text, flag("For conductivity: such as 134J/kg/K, or a .tbl file.", SERIES, "VALUE")
    ] = None,
    expansion: Annotated[
        Text, flag("Such as 1.5e-5/K, or a table of ΔL/L₀. Sizes are then those at 20 °C.", SERIES, "VALUE")
    ] = None,
    curve: Annotated[
        Text, flag("Fit α(T): inverse, or a polynomial as in polynomial:2.", SERIES, "FORM")
    ] = None,
    reference: Annotated[
        list[Path] | None,
        flag("The reference's shots, paired by temperature. May be repeated.", REFERENCE, "PATH"),
    ] = None,
    reference_thickness: Annotated[Text, flag("If its files do not say.", REFERENCE, "LENGTH")] = None,
    reference_density: Annotated[Text, flag("A value, or a .tbl file.", REFERENCE, "VALUE")] = None,
    reference_specific_heat: Annotated[Text, flag("A value, or a .tbl file.", REFERENCE, "VALUE")] = None,
    reference_expansion: Annotated[Text, flag("As --expansion.", REFERENCE, "VALUE")] = None,
    energy_ratio: Annotated[
        Text,
        flag(
            "The sample's energy times gain over the reference's, beyond what the files say.",
            REFERENCE,
            "NUMBER",
        ),
    ] = None,
    report: Annotated[Path | None, flag("Write a self-contained report.", OUTPUT, "FILE.html")] = None,
    csv: Annotated[Path | None, flag("Write a row for each shot, in SI.", OUTPUT, "FILE.csv")] = None,
    json: Annotated[bool, flag("Print JSON, in SI, in place of tables.", OUTPUT, None, "--json")] = False,
    details: Annotated[
        bool,
        flag("Print every shot's fit, comparison, budget and effects.", OUTPUT, None, "--details"),
    ] = False,
) -> None:
    """Screen and fit each shot, and average repeats by temperature. A flag wins over the files' metadata."""
    _run("analyze", locals())


@app.command()
def calibrate(
    paths: flags.Paths,
    diffusivity: Annotated[
        Text,
        flag(
            "The reference's, such as 25mm2/s+-0.3%, or a table by temperature: FILE.tbl+-2%.",
            SAMPLE,
            "VALUE",
        ),
    ] = None,
    shape: flags.Shape = None,
    thickness: flags.Thickness = None,
    inner_radius: flags.InnerRadius = None,
    outer_radius: flags.OuterRadius = None,
    direction: flags.Direction = None,
    diameter: flags.Diameter = None,
    spot: flags.Spot = None,
    view: flags.View = None,
    face: flags.Face = None,
    sample: flags.SampleFile = None,
    pulse: flags.Pulse = None,
    window: flags.Window = None,
    loss: flags.Loss = None,
    time_unit: flags.TimeUnit = None,
    flash_time: flags.FlashTime = None,
    column: flags.Column = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    interval: flags.Interval = None,
    trigger_column: flags.TriggerColumn = None,
    pulse_column: flags.PulseColumn = None,
    skip: flags.Skip = None,
    hum: flags.Hum = None,
    accept: flags.Accept = None,
    reject: flags.Reject = None,
    temperature: flags.Temperature = None,
    output: Annotated[Path, flag("By default instrument.toml.", OUTPUT, "FILE.toml")] = Path(
        "instrument.toml"
    ),
) -> None:
    """Find the instrument's effects from shots of a reference, or of one material at several thicknesses.

    For the latter, --thickness may list a size for each file or folder: 1mm,2mm,4mm.
    """
    _run("calibrate", locals())


@app.command()
def batch(
    path: Annotated[
        Path, typer.Argument(help="A wide table, or arrays in NumPy, HDF5, MATLAB or TIFF.", metavar="FILE")
    ],
    shape: flags.Shape = None,
    thickness: flags.Thickness = None,
    inner_radius: flags.InnerRadius = None,
    outer_radius: flags.OuterRadius = None,
    direction: flags.Direction = None,
    diameter: flags.Diameter = None,
    spot: flags.Spot = None,
    view: flags.View = None,
    face: flags.Face = None,
    sample: flags.SampleFile = None,
    pulse: flags.Pulse = None,
    instrument: flags.Instrument = None,
    free: flags.Free = None,
    values: flags.Values = None,
    window: flags.Window = None,
    loss: flags.Loss = None,
    interval: flags.Interval = None,
    times: Annotated[
        Path | None, flag("The times of such an array, in the --time-unit.", READING, "FILE.npy")
    ] = None,
    time_axis: Annotated[
        Text, flag("first or last; by default first for a stack and last for curves.", READING, "AXIS")
    ] = None,
    time_unit: flags.TimeUnit = None,
    flash_time: flags.FlashTime = None,
    column: flags.Column = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    output: Annotated[
        Path | None, flag("CSV, or .npz for images; by default NAME-results.csv.", OUTPUT, "FILE")
    ] = None,
    map_path: Annotated[
        Path | None, flag("A stack's map; by default beside the results.", OUTPUT, "FILE.png", "--map")
    ] = None,
    restart: Annotated[
        bool, flag("Discard earlier results in place of resuming.", OUTPUT, None, "--restart")
    ] = False,
) -> None:
    """Fit many curves, or each pixel of a stack, without screening. Run it again to resume after a stop."""
    _run("batch", locals())


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are small, and idle threads spin
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    app(prog_name="shellflash")
