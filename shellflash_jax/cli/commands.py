"""The commands, and the flags that each takes under its headings of help."""

from pathlib import Path
from typing import Any, NamedTuple

from ..flags import declarations as shared
from ..flags.declarations import Flag, file, switch

_SAMPLE = "Sample and pulse"
_KNOWN = "What you know"


class Command(NamedTuple):
    """It is run by the function `run` of the module that has its name."""

    name: str
    help: str
    argument: Flag | None
    panels: dict[str, tuple[Flag, ...]]

    @property
    def flags(self) -> list[Flag]:
        return [flag for panel in self.panels.values() for flag in panel]


def _number(name: str, description: str, kind: Any, default: Any) -> Flag:
    return Flag(name, "N" if kind is int else "NUMBER", description, kind=kind, default=default)


_PATHS = Flag("paths", "FILE_OR_FOLDER", "Shots, or folders of them.", kind=list[Path])
_SEED = _number("seed", "For the noise.", int, 0)

DEMO = Command(
    "demo",
    "Simulate the paper's six cases with noise, and set the closed form beside the fit.",
    None,
    {
        "Output": (
            file("output", "FILE.png", "Where to save the plot.", default=Path("shellflash-demo.png")),
            _SEED,
        )
    },
)

SIMULATE = Command(
    "simulate",
    "Write a simulated curve as CSV. The pulse is instant unless one is given.",
    None,
    {
        _SAMPLE: (
            *shared.SAMPLE,
            Flag("diffusivity", "VALUE", "Such as 91.8mm2/s; in a layered wall, the unknown layer's."),
            _number("biot", "Heat loss, hL/k; by default 0.", float | None, None),
            shared.VALUES,
            shared.INSTRUMENT,
        ),
        "Output": (
            Flag("duration", "TIME", "By default about 14 half-rise times."),
            _number("samples", "How many, from the flash on; by default 1001.", int, 1001),
            _number("noise", "Standard deviation of white noise; by default 0.", float, 0.0),
            _SEED,
            file("output", "FILE.csv", "By default, standard output."),
        ),
    },
)

ANALYZE = Command(
    "analyze",
    "Screen and fit each shot, and average repeats by temperature. A flag wins over the files' metadata.",
    _PATHS,
    {
        _SAMPLE: shared.SAMPLE,
        "Fit": (
            shared.INSTRUMENT,
            shared.FREE,
            shared.VALUES,
            shared.WINDOW,
            shared.LOSS,
            shared.EFFECTS,
            shared.RANK_MODELS,
        ),
        _KNOWN: shared.FACTS,
        "Reading": (*shared.READING, *shared.CHANNELS),
        "Screening": shared.SCREENING,
        "Series": shared.SERIES,
        "Specific heat by comparison": shared.REFERENCE,
        "Output": (
            file("report", "FILE.html", "Write a self-contained report."),
            file("certificate", "FILE.html", "Write a page or two for each sample, to send to a customer."),
            Flag("title", "TEXT", "The title of the report and the certificate."),
            Flag(
                "field",
                "NAME=TEXT",
                "A line under that title, such as Instrument='Rig 2'. May be repeated.",
                kind=list[str] | None,
            ),
            file("xlsx", "FILE.xlsx", "Write the means and the shots, in °C and mm²/s."),
            file("csv", "FILE.csv", "Write a row for each shot, in SI."),
            file("series_csv", "FILE.csv", "Write a row for each mean, in SI."),
            switch("json", "Print JSON, in SI, in place of tables."),
            switch("details", "Print every shot's fit, comparison, budget and effects."),
        ),
    },
)

VIEW = Command(
    "view",
    "Look at each shot in the browser, drag its window, and accept or reject it. Ctrl-C ends it.\n\n"
    "It takes the flags of analyze, and writes their outputs at the end.",
    _PATHS,
    ANALYZE.panels
    | {
        "Page": (
            _number("port", "On this computer's own address; by default 0, which takes a free one.", int, 0),
            switch("no_browser", "Print the address, and open no browser."),
        )
    },
)

CALIBRATE = Command(
    "calibrate",
    "Find the instrument's effects from shots of a reference, or of one material at several thicknesses.\n\n"
    "For the latter, --thickness may list a size for each file or folder: 1mm,2mm,4mm.",
    _PATHS,
    {
        _SAMPLE: (
            Flag(
                "diffusivity",
                "VALUE",
                "The reference's, such as 25mm2/s+-0.3%, or a table by temperature: FILE.tbl+-2%.",
            ),
            *shared.SAMPLE,
            shared.TEMPERATURE,
        ),
        "Fit": (shared.WINDOW, shared.LOSS),
        _KNOWN: shared.FACTS,
        "Reading": (*shared.READING, *shared.CHANNELS),
        "Screening": shared.SCREENING,
        "Output": (
            file("output", "FILE.toml", "By default instrument.toml.", default=Path("instrument.toml")),
        ),
    },
)

BATCH = Command(
    "batch",
    "Fit many curves, or each pixel of a stack, without screening. Run it again to resume after a stop.",
    Flag(
        "path",
        "FILE_OR_FOLDER",
        "A wide table, arrays in NumPy, HDF5, MATLAB or TIFF, or a folder of frames.",
        kind=Path,
    ),
    {
        _SAMPLE: shared.SAMPLE,
        "Fit": (shared.INSTRUMENT, shared.FREE, shared.VALUES, shared.WINDOW, shared.LOSS),
        "Reading": (
            *shared.READING,
            file("times", "FILE.npy", "The times of such an array, in the --time-unit."),
            Flag("time_axis", "AXIS", "first or last; by default first for a stack and last for curves."),
            Flag(
                "region",
                "MASK",
                "The pixels to fit: a .npy or an image that is 0 elsewhere, or ROW0:ROW1,COLUMN0:COLUMN1.",
            ),
        ),
        "Output": (
            file("output", "FILE", "CSV, or .npz for images; by default NAME-results.csv."),
            file("map_path", "FILE.png", "A stack's map; by default beside the results.", spelling="--map"),
            switch("restart", "Discard earlier results in place of resuming."),
        ),
    },
)

COMMANDS = (DEMO, SIMULATE, ANALYZE, VIEW, CALIBRATE, BATCH)
