"""One open page: the samples on the left, and one shot on the right. It computes nothing itself."""

from collections.abc import Sequence
from concurrent.futures import Future
from importlib.resources import files
from typing import Any

from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.models import Div

from ...report.templates import parts_of
from .controls import Controls, button
from .curves import Curves
from .overview import COLOURS, Overview
from .review import Review, Seen, State

# So many samples are plotted at once: those around the open shot's.
_PANELS = 4
_STRETCHED: dict[str, Any] = {"sizing_mode": "stretch_width"}
_OUT_OF_DATE = "0.4"  # the opacity of numbers that a decision is about to change


class Page:
    def __init__(self, review: Review, document: Document) -> None:
        self._review = review
        self._document = document
        self._state = review.state
        self._parts = parts_of("view")
        self._key = review.last_opened
        self._seen: Seen | None = None
        self._controls = Controls(review, self._open)
        self._curves = Curves(self._controls.set_window)
        self._overviews = [Overview(self._choose) for _ in review.state.sections[:_PANELS]]
        self._titles = [self._text() for _ in self._overviews]
        self._panels = [
            column(title, one.plot, **_STRETCHED)
            for title, one in zip(self._titles, self._overviews, strict=True)
        ]
        self._news = self._text()
        self._command = self._text()
        self._headline = self._text()
        self._details = self._text()
        self._means = self._text()

    def _text(self, html: str = "") -> Div:
        # Without this, Bokeh would take a name between dollar signs for a formula.
        return Div(text=html, disable_math=True, stylesheets=[str(self._parts.style())], **_STRETCHED)

    def open(self) -> None:
        review = self._review
        document = self._document
        saving = button("Save report", lambda: review.save("report"))
        certifying = button("Save certificate", lambda: review.save("certificate"))
        legend = self._text(str(self._parts.legend(COLOURS)))
        roots = {
            "news": self._news,
            "saving": row(saving, certifying),
            "command": self._command,
            "panels": column(*self._panels, legend, **_STRETCHED),
            "means": self._means,
            "stepping": self._controls.stepping,
            "headline": self._headline,
            "deciding": self._controls.deciding,
            "curves": self._curves.layout,
            "details": self._details,
        }
        for name, root in roots.items():
            root.name = name
            document.add_root(root)
        document.title = "Shellflash"
        document.template = files(__package__).joinpath("layout.html.jinja").read_text("utf-8")
        self._controls.listen_to_keys(document)

        def listener() -> None:
            document.add_next_tick_callback(self._show)

        review.listeners.add(listener)
        document.on_session_destroyed(lambda context: review.listeners.discard(listener))
        self._show()

    def _open(self, place: int) -> None:
        self._key = self._review.last_opened = self._state.shots[place].key
        self._show()

    def _choose(self, shots: Sequence[Seen]) -> None:
        """Repeats may lie on one another, so each further click opens the next."""
        keys = [one.key for one in shots]
        following = keys.index(self._key) + 1 if self._key in keys else 0
        if keys:
            self._open(self._state.place_of(keys[following % len(keys)]))

    def _show(self) -> None:
        review = self._review
        self._state = state = review.state
        place = state.place_of(self._key)
        seen = state.shots[place]
        self._key = seen.key
        self._headline.styles = {"opacity": "1" if review.is_current(state, seen) else _OUT_OF_DATE}
        self._means.styles = {"opacity": "1" if review.is_current(state) else _OUT_OF_DATE}
        if seen is not self._seen or review.is_current(state):
            self._controls.show(state.shots, place)
        if seen is not self._seen:
            self._seen = seen
            self._show_shot(seen)
            self._show_samples(state, seen)
        self._command.text = str(self._parts.command(review))
        self._news.text = str(self._parts.news(review, state))

    def _show_shot(self, seen: Seen) -> None:
        self._headline.text = str(self._parts.result(seen))
        self._details.text = str(self._parts.details(seen))
        self._curves.show(seen)

        def when_known(future: Future) -> None:
            if not future.cancelled() and (slopes := future.result()) is not None:
                self._document.add_next_tick_callback(lambda: self._curves.show_sensitivity(seen, slopes))

        self._review.sensitivity_of(seen, lambda: seen is self._seen).add_done_callback(when_known)

    def _show_samples(self, state: State, seen: Seen) -> None:
        place = next(at for at, section in enumerate(state.sections) if section is seen.section)
        first = place - place % len(self._panels)
        sections = state.sections[first : first + len(self._panels)]
        for at, panel in enumerate(self._panels):
            panel.visible = at < len(sections)
        for section, title, overview in zip(sections, self._titles, self._overviews, strict=False):
            title.text = str(self._parts.sample(section))
            overview.show([one for one in state.shots if one.section is section], seen, len(sections) == 1)
        self._means.text = str(self._parts.means(state, len(state.sections) - len(sections)))
