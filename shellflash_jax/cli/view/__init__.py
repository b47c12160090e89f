"""`shellflash view`: `analyze`, with a page on which the operator decides about each shot."""

import importlib.util
import sys
from contextlib import closing

from ...errors import FlashError
from ...text import printable
from ..analyze import print_result
from ..call import Call
from ..commands import ANALYZE
from .review import Review


def _say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def run(call: Call) -> int:
    if importlib.util.find_spec("bokeh") is None:
        raise FlashError("view needs Bokeh; in Shellflash's folder, run: pip install '.[view]'")
    from .server import listening, serve

    with (
        listening(call.flags.port) as port,
        closing(Review(Call(ANALYZE, vars(call.flags), call.workers))) as review,
    ):
        if review.news:
            _say(review.news)
        serve(review, port, opens_browser=not call.flags.no_browser)
        if review.decisions.are_saved:
            _say(f"The decisions are in {review.decisions.path}. This gives the page's numbers:")
            _say(review.call.as_typed)
        if not review.is_current(review.state):
            _say("Finishing the work in hand; a second Ctrl-C stops at once.")
        if (analysis := review.finished()) is not None:
            print_result(review.call, analysis)
    return 0
