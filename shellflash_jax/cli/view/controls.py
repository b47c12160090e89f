"""The buttons, boxes and keys. Each gives a cell of the list of shots, or a step to another shot."""

from collections.abc import Callable, Sequence
from typing import Any

from bokeh.document import Document
from bokeh.events import DocumentReady
from bokeh.layouts import column, row
from bokeh.models import Button, CheckboxGroup, CustomJS, Div, RadioButtonGroup, Select, TextInput

from ...errors import FlashError
from ...flags.declarations import WINDOW, parse
from ...flags.parsers import Parsed
from ...physics.effects.facts import DETECTORS
from ...text import printable
from .review import Review, Seen

_USES = {"": "Checks decide", "accept": "Accept", "reject": "Reject"}
_USE_BY_KEY = {"c": "", "a": "accept", "r": "reject"}
_STEP_BY_KEY = {"ArrowLeft": -1, "ArrowRight": 1}
_WHOLE_RECORD_KEY = "w"
# A key reaches Python as a change of the tags. Its time makes each press a change. A menu that has the focus
# does not get the arrows, with which it would state another detector.
_SEND_KEYS = """
document.addEventListener("keydown", (event) => {
  const isTyping = event.composedPath()[0].matches("input[type=text]")
  if (keys.includes(event.key) && !(isTyping || event.ctrlKey || event.metaKey || event.altKey)) {
    event.preventDefault()
    messenger.tags = [event.key, event.timeStamp]
  }
})
"""
_WRAPPING = {
    "spacing": 6,
    "sizing_mode": "stretch_width",
    "styles": {"flex-wrap": "wrap", "align-items": "center"},
}


def _label(text: str) -> Div:
    return Div(text=text, align="center")


def _check_window(text: str) -> None:
    window = parse([WINDOW], {WINDOW.name: text}, Parsed()).fields[WINDOW.name]
    if len(window) != 2 or window[0] >= window[1]:
        raise FlashError("A window has a start and a later end; write it like 2ms,150ms.")


def button(label: str, act: Callable[[], None]) -> Button:
    made = Button(label=label)
    made.on_click(lambda: act())
    return made


class Controls:
    def __init__(self, review: Review, open_shot: Callable[[int], None]) -> None:
        self._review = review
        self._open = open_shot
        self._shots: Sequence[Seen] = []
        self._place = 0
        self._is_showing = False
        self._chooser = Select(name="chooser", width=250)
        self._use = RadioButtonGroup(labels=list(_USES.values()))
        self._window = TextInput(placeholder="such as 2ms,150ms", width=170, name="window")
        self._scope = RadioButtonGroup(labels=["This shot", "Its repeats too"], active=0)
        self._detector = Select(
            options=[("", "detector not stated"), *((one, f"{one} detector") for one in DETECTORS)]
        )
        self._facts = {name: CheckboxGroup(labels=[name], align="center") for name in ("opaque", "uniform")}

        self._watch(self._chooser, "value", self._chosen)
        self._watch(self._use, "active", lambda active: self._set_use(list(_USES)[active]))
        self._watch(self._window, "value", self.set_window)
        self._watch(self._detector, "value", lambda kind: self._state("detector", kind))
        self._watch(
            self._facts["opaque"], "active", lambda ticks: self._state("opaque", "yes" if ticks else "")
        )
        self._watch(
            self._facts["uniform"], "active", lambda ticks: self._state("uniform", "yes" if ticks else "")
        )

        steps = button("← Previous", lambda: self._step(-1)), button("Next →", lambda: self._step(1))
        self.stepping = row(*steps, self._chooser, self._use, **_WRAPPING)
        whole = button("Whole record", lambda: self.set_window(""))
        self.deciding = column(
            row(_label("<b>Window</b>"), self._window, whole, _label("for"), self._scope, **_WRAPPING),
            row(_label("<b>For the whole sample</b>"), self._detector, *self._facts.values(), **_WRAPPING),
            sizing_mode="stretch_width",
        )

    def _watch(self, widget: Any, name: str, act: Callable[[Any], None]) -> None:
        """Only the operator's changes are decisions, and not those that show another shot."""
        widget.on_change(name, lambda attr, old, new: None if self._is_showing else act(new))

    def listen_to_keys(self, document: Document) -> None:
        keys = [*_USE_BY_KEY, *_STEP_BY_KEY, _WHOLE_RECORD_KEY]
        self._watch(self.stepping, "tags", lambda tags: self._pressed(tags[0]))
        document.js_on_event(
            DocumentReady, CustomJS(args={"keys": keys, "messenger": self.stepping}, code=_SEND_KEYS)
        )

    def _pressed(self, key: str) -> None:
        if key in _STEP_BY_KEY:
            self._step(_STEP_BY_KEY[key])
        elif key in _USE_BY_KEY:
            self._set_use(_USE_BY_KEY[key])
        elif key == _WHOLE_RECORD_KEY:
            self.set_window("")

    def _step(self, steps: int) -> None:
        self._open((self._place + steps) % len(self._shots))

    def _chosen(self, place: str) -> None:
        self._open(int(place))

    @property
    def _seen(self) -> Seen:
        return self._shots[self._place]

    def _decide(self, shots: Sequence[Seen], name: str, text: str) -> None:
        if self._seen.result.shot is not None:
            self._review.decide(shots, name, text, self._seen)

    def _set_use(self, use: str) -> None:
        self._decide([self._seen], "use", use)

    def _state(self, fact: str, text: str) -> None:
        self._decide([one for one in self._shots if one.section is self._seen.section], fact, text)

    def set_window(self, text: str) -> None:
        text = text.strip()
        try:
            if text:
                _check_window(text)
        except FlashError as error:
            self._review.tell(f"The decision was not taken. {error}")
            return
        repeats = [one for one in self._shots if one.group is self._seen.group]
        self._decide(repeats if self._scope.active else [self._seen], WINDOW.name, text)

    def show(self, shots: Sequence[Seen], place: int) -> None:
        self._shots = shots
        self._place = place
        seen = self._seen
        settings = seen.result._settings
        self._is_showing = True
        try:
            self._chooser.options = [
                (str(at), printable(f"{one.result.name}: {one.status}")) for at, one in enumerate(shots)
            ]
            self._chooser.value = str(place)
            self._use.active = list(_USES).index(seen.use)
            self._window.value = ",".join(f"{1e3 * end:.12g}ms" for end in settings.window or ())
            self._detector.value = settings.detector or ""
            for name, box in self._facts.items():
                box.active = [0] if getattr(settings, name) else []
            self.deciding.visible = self._use.visible = seen.result.shot is not None
        finally:
            self._is_showing = False
