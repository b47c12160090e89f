"""The HTML templates beside this file. Whatever a user wrote stays text in them."""

import datetime
import functools
from typing import Any

import jinja2
from markupsafe import Markup

from ... import __version__
from ...analysis.attention import serious
from ...analysis.tables import budgets_of, headline, series_table, shots_table
from ...table import Table
from ...text import printable
from .. import lab_words
from ..pictures import against_temperature, repeats_picture


def _as_text(value: Any) -> Any:
    return printable(value) if type(value) is str else value


def _as_html(table: Table) -> Markup:
    return Markup(lab_words.worded(table).html() if table.rows else "")


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        finalize=_as_text,
    )
    environment.filters |= {"table": _as_html, "words": lab_words.in_words}
    environment.globals |= {
        "against_temperature": against_temperature,
        "budgets_of": budgets_of,
        "headline": headline,
        "lab_words": lab_words,
        "repeats_picture": repeats_picture,
        "serious": serious,
        "series_table": series_table,
        "shots_table": shots_table,
        "version": __version__,
    }
    return environment


def rendered(name: str, **values: Any) -> str:
    return _environment().get_template(f"{name}.html.jinja").render(today=datetime.date.today(), **values)


def parts_of(name: str) -> Any:
    """The macros of a template, as its attributes."""
    return _environment().get_template(f"{name}.html.jinja").module
