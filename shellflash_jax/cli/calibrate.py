"""`shellflash calibrate`."""

import dataclasses
import re

from ..analysis.calibration.calibrate import run_calibration
from ..analysis.sources import Source
from ..errors import FlashError
from ..flags.parsers import Parsed, value_or_table
from ..readers.setup.instrument import as_toml
from ..readers.shots.files import find_shots
from ..readers.shots.shot import Shot
from ..readers.units import quantity
from ..report.saving import check_outputs, save
from ..text import printable
from .call import Call


def _with_own_sizes(call: Call, sizes: list[str]) -> list[Source]:
    """The shots of each path, with its thickness. A file that cannot be read stays a path, to be reported."""
    paths = call.flags.paths
    if len(sizes) != len(paths):
        raise FlashError(f"--thickness lists {len(sizes)} sizes for {len(paths)} paths; give one for each.")
    sources: list[Source] = []
    for path, size in zip(paths, sizes, strict=True):
        thickness = quantity(size, "length", "--thickness")
        for entry in find_shots([path], call.settings.reading).entries:
            sources.append(
                dataclasses.replace(entry, thickness=thickness) if isinstance(entry, Shot) else entry.path
            )
    return sources


def run(call: Call) -> int:
    flags = call.flags
    check_outputs([flags.output], flags.paths)
    sources = flags.paths
    # A comma after a unit lies between two sizes.
    sizes = re.split(r"(?<=[^\W\d])\s*,\s*", flags.thickness or "")
    if len(sizes) > 1:
        call = call.without("thickness")
        sources = _with_own_sizes(call, sizes)
    reference = None
    if flags.diffusivity is not None:
        reference = value_or_table("diffusivity")(flags.diffusivity, "diffusivity", Parsed())

    instrument, inputs, readings = run_calibration(sources, call.settings, reference, call.files)
    save(flags.output, as_toml(instrument), inputs)
    warnings = [printable(f"{code}: {message}") for code, message in instrument.warnings]
    saved = f"Instrument file: {printable(str(flags.output))}"
    print("\n\n".join([readings.text(), str(instrument), *warnings, saved]))
    return 0
