"""The HTML report: one file, with no script and nothing fetched."""

import os
from collections.abc import Mapping
from pathlib import Path

from ..analysis.analyze import Analysis
from ..analysis.attention import needs_attention, repairs
from ..table import Table
from .method import method_of
from .saving import save
from .sections import reference_section, sample_sections
from .templates import rendered


def as_page(analysis: Analysis, title: str | None, fields: Mapping[str, str], command: str = "") -> str:
    """`command` is the one that makes this page again."""
    sections = sample_sections(analysis)
    materials = dict.fromkeys(one.shot.material for one in analysis.shots if one.shot and one.shot.material)
    named = f": {', '.join(materials)}" if 0 < len(materials) <= 3 else ""
    alone = analysis.shots if len(analysis.shots) == 1 else analysis.series
    checksums = [[path.name, digest] for path, digest in analysis.checksums.items()]
    return rendered(
        "report",
        analysis=analysis,
        title=title or f"Flash diffusivity report{named}",
        fields=fields,
        method=method_of(analysis.shots, analysis.references),
        single=alone[0] if len(alone) == 1 else None,
        sections=dict(enumerate(sections)),
        reference=reference_section(analysis),
        instrument=analysis.settings.calibration,
        attention=needs_attention(analysis.shots, analysis.series),
        repairs=repairs(analysis.shots),
        inputs=Table("", ["File", "SHA-256"], checksums),
        command=command,
    )


def write_report(
    analysis: Analysis,
    path: str | os.PathLike,
    *,
    title: str | None = None,
    fields: Mapping[str, str] | None = None,
) -> None:
    """Writes a self-contained page: an overview, a section for each sample, and what went into them.

    Args:
        analysis: From `analyze`.
        path: The HTML file. It is written whole or not at all.
        title: In place of "Flash diffusivity report".
        fields: Free text to stand under the title, such as {"Instrument": "Rig 2"}.

    Raises:
        FlashError: If the path is one of the inputs, or cannot be written.

    Examples:
        >>> sf.write_report(sf.analyze("shot.csv", thickness=2e-3, pulse=pulse), "report.html")
    """
    save(Path(path), as_page(analysis, title, fields or {}), analysis.checksums)
