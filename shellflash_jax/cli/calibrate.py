"""`shellflash calibrate`."""

import dataclasses
import re
from pathlib import Path
from types import SimpleNamespace

from ..analysis.calibration import Reference, run_calibration
from ..errors import FlashError
from ..readers.files import find_shots
from ..readers.instrument import as_toml
from ..readers.shot import Shot
from ..readers.units import quantity, uncertain_quantity
from ..report.saving import check_outputs, save
from ..text import printable
from .parsing import ParsedFlags, is_path


def _reference(text: str | None) -> Reference:
    if text is None or not is_path((parts := re.split(r"\+/?-|±", text))[0].strip()):
        return text and uncertain_quantity(text, "diffusivity", "--diffusivity")
    if parts[1:] and not parts[1].strip().endswith("%"):
        raise FlashError("--diffusivity: a table's uncertainty is relative; write it like table.tbl+-2%.")
    return Path(parts[0].strip()), quantity(parts[1], "number", "--diffusivity") if parts[1:] else 0.0


def run(flags: SimpleNamespace) -> int:
    sizes = re.split(r"(?<=[^\W\d])\s*,\s*", flags.thickness or "")
    parsed = ParsedFlags(SimpleNamespace(**vars(flags) | ({"thickness": None} if sizes[1:] else {})))
    check_outputs([flags.output], flags.paths)
    sources = flags.paths
    if sizes[1:]:
        if len(sizes) != len(flags.paths):
            raise FlashError(
                f"--thickness lists {len(sizes)} sizes for {len(flags.paths)} paths; give one for each."
            )
        sources = [
            dataclasses.replace(entry, thickness=quantity(size, "length", "--thickness"))
            if isinstance(entry, Shot)
            else entry.path
            for path, size in zip(flags.paths, sizes, strict=True)
            for entry in find_shots([path], parsed.settings.reading).entries
        ]
    instrument, inputs = run_calibration(
        sources, parsed.settings, _reference(flags.diffusivity), parsed.files
    )
    save(flags.output, as_toml(instrument), inputs)
    warnings = [printable(f"{code}: {message}") for code, message in instrument.warnings]
    print("\n\n".join([str(instrument), *warnings, f"Instrument file: {printable(str(flags.output))}"]))
    return 0
