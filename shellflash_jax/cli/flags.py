"""The flags that several commands share. Nothing here imports JAX, so that help is quick."""

from pathlib import Path
from typing import Annotated, Any

import typer

REFERENCE = "Specific heat by comparison"
SAMPLE, FIT, READING, SCREENING, SERIES, OUTPUT = (
    "Sample and pulse",
    "Fit",
    "Reading",
    "Screening",
    "Series",
    "Output",
)


def flag(description: str, panel: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=description, rich_help_panel=panel, metavar=metavar, show_default=False)


Text = str | None
Shape = Annotated[Text, flag("slab (the default), cylinder, sphere or disc.", SAMPLE, "NAME")]
Thickness = Annotated[
    Text,
    flag(
        "Such as 2.034mm. In analyze, any size or time may carry a standard uncertainty: 2.034mm+-5um.",
        SAMPLE,
        "LENGTH",
    ),
]
InnerRadius = Annotated[Text, flag("Of a cylinder or sphere.", SAMPLE, "LENGTH")]
OuterRadius = Annotated[Text, flag("Of a cylinder or sphere.", SAMPLE, "LENGTH")]
Direction = Annotated[
    Text, flag("outward (the default) heats the inner face, inward the outer.", SAMPLE, "NAME")
]
Diameter = Annotated[
    Text, flag("Of a disc. On a slab, it makes the rim a candidate effect.", SAMPLE, "LENGTH")
]
Spot = Annotated[
    Text, flag("Diameter of the laser's spot on a disc, or a ring's two: 8mm,10mm.", SAMPLE, "LENGTH")
]
View = Annotated[Text, flag("Diameter of the detector's view of a disc, or a ring's two.", SAMPLE, "LENGTH")]
SampleFile = Annotated[Path | None, flag("A layered wall, in place of shape and sizes.", SAMPLE, "FILE.toml")]
Pulse = Annotated[
    Text,
    flag(
        "instant, exponential:PEAK, rectangular:WIDTH, triangular:WIDTH,PEAK, "
        "trapezoidal:WIDTH,RISE,FALL or a file. PEAK of a triangle and FALL may be left out.",
        SAMPLE,
        "PULSE",
    ),
]
Free = Annotated[
    Text,
    flag(
        "What to fit; by default diffusivity,amplitude,biot,offset. "
        "Also drift, shift, coupling, penetration, response_time, "
        "slow_share, slow_time, highpass_time, curvature, anisotropy.",
        FIT,
        "A,B,C",
    ),
]
Values = Annotated[
    list[str] | None,
    flag(
        "A parameter's value, such as biot=0.1 or response_time=2ms+-0.1ms. May be repeated.",
        FIT,
        "NAME=VALUE",
        "--value",
    ),
]
Window = Annotated[Text, flag("Fit these times only, such as 2ms,150ms.", FIT, "START,END")]
Loss = Annotated[Text, flag("A robust loss: huber, soft_l1 or cauchy.", FIT, "NAME")]
TimeUnit = Annotated[Text, flag("s, ms, us or ns, for a table that names none.", READING, "UNIT")]
FlashTime = Annotated[
    Text,
    flag(
        "The file's time at which the pulse starts; by default 0. With auto, a spike in the signal gives it.",
        READING,
        "TIME",
    ),
]
Column = Annotated[
    Text, flag("The one signal to read: a heading, a column's number or an array's name.", READING, "NAME")
]
Decimal = Annotated[Text, flag("point or comma, where 1,250 could be either.", READING, "MARK")]
Encoding = Annotated[Text, flag("For text that is not Unicode or Windows-1252.", READING, "NAME")]
Instrument = Annotated[
    Path | None, flag("A calibration, which gives the detector's values.", FIT, "FILE.toml")
]
Paths = Annotated[list[Path], typer.Argument(help="Shots, or folders of them.", metavar="FILE_OR_FOLDER")]
Skip = Annotated[
    Text,
    flag(
        "Checks to leave out: all, or of clipping, flash_artefact, spikes, drift, hum, "
        "saturation, quantisation, short_record, long_pulse, misfit.",
        SCREENING,
        "A,B,C",
    ),
]
Hum = Annotated[Text, flag("Remove up to three frequencies, found or not, such as 50Hz.", SCREENING, "F,F")]
Accept = Annotated[list[str] | None, flag("Use this suspect shot. May be repeated.", SCREENING, "NAME")]
Reject = Annotated[list[str] | None, flag("Set this shot aside. May be repeated.", SCREENING, "NAME")]
Temperature = Annotated[Text, flag("Of every shot, such as 25C or 298K.", SERIES, "VALUE")]
Interval = Annotated[Text, flag("Time between samples or frames, for a file without times.", READING, "TIME")]
TriggerColumn = Annotated[Text, flag("The channel whose first edge is the flash.", READING, "NAME")]
PulseColumn = Annotated[
    Text, flag("A photodiode's channel, which gives the pulse and its time.", READING, "NAME")
]
Face = Annotated[Text, flag("rear (the default), or front for the heated face.", SAMPLE, "NAME")]
