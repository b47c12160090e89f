"""For MkDocs: the notebooks become pages, and equations become MathML, so that the site needs no network."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

NOTEBOOKS = sorted(
    (Path(__file__).parents[2] / "notebooks").glob("*.ipynb"), key=lambda path: int(path.stem.split("_")[0])
)
_EQUATION = re.compile(
    r'(<(?:div|span) class="arithmatex">)\\([\[(])(.*?)\\[\])](</(?:div|span)>)', re.DOTALL
)


def on_config(config: Any) -> None:
    config.nav.insert(3, {"Notebooks": [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]})


def on_files(files: Files, config: Any) -> Files:
    for path in NOTEBOOKS:
        text, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        files.append(
            File.generated(config, f"notebooks/{path.stem}.md", content=text.replace("](../docs/", "](../"))
        )
        for name, image in resources["outputs"].items():
            files.append(File.generated(config, f"notebooks/{name}", content=image))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"\]\(\.\./notebooks/(\w+)\.ipynb\)", r"](notebooks/\1.md)", markdown)


def on_page_content(page_html: str, **_: Any) -> str:
    def typeset(found: re.Match) -> str:
        display = "block" if found[2] == "[" else "inline"
        return found[1] + convert(html.unescape(found[3]), display=display) + found[4]

    return _EQUATION.sub(typeset, page_html)
