"""Results that show themselves as a table, in a terminal and in a notebook."""

import html
import re
import unicodedata
from typing import Any, NamedTuple

from .text import printable

_NUMBER = re.compile(r"[-+(\[]?\d")
_SHORT = 30


def _width(text: str) -> int:
    """In a terminal, where a Chinese character takes two columns."""
    return sum(1 + (unicodedata.east_asian_width(character) in "WF") for character in text)


def _padded(text: str, width: int) -> str:
    return text + " " * (width - _width(text))


def _as_html(cell: str, tag: str) -> str:
    """No line may break within a number and its unit, or within a heading's unit."""
    kind = ' class="number"' if len(cell) < _SHORT and _NUMBER.match(cell) else ""
    text = html.escape(printable(cell))
    if tag == "th":
        text = re.sub(r"\(.* .*\)$", r'<span class="number">\g<0></span>', text)
    return f"<{tag}{kind}>{text}</{tag}>"


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]

    def text(self) -> str:
        lines = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["─" * width for width in widths])
        padded = ("  ".join(map(_padded, line, widths)).rstrip() for line in lines)
        return "\n".join([printable(self.title), *padded]).lstrip("\n")

    def html(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(_as_html(cell, tag) for cell in cells) + "</tr>"

        body = "".join(row(cells, "td") for cells in self.rows)
        caption = f"<caption>{html.escape(printable(self.title))}</caption>"
        return f"<table>{caption}<thead>{row(self.header, 'th')}</thead><tbody>{body}</tbody></table>"


class Tabular:
    """Gives a class that has a `_table` its text and HTML forms."""

    def _table(self) -> Table:
        raise NotImplementedError

    def _summary(self) -> dict[str, Any]:
        """What a JSON file says of the result beside its columns."""
        return {}

    def __str__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _repr_pretty_(self, printer: object, cycle: bool) -> None:
        printer.text(str(self))  # type: ignore[attr-defined]
