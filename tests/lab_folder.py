"""Simulated shots of a 2 mm slab in files, and a review of them with no page."""

import contextlib
import json
from pathlib import Path

from cases import table
from instrument_shots import heated
from viewing import json_of

from shellflash_jax.cli.call import Call
from shellflash_jax.cli.commands import ANALYZE
from shellflash_jax.cli.view.review import Review
from shellflash_jax.cli.workers import Workers
from shellflash_jax.report.records import as_json

PULSE = "exponential:0.2ms"


def curve(seed, diffusivity=1e-5):
    return heated(2e-3, 3e6, diffusivity=diffusivity, seed=seed).curve


def save_shots(*names, diffusivity=1e-5, first_seed=0):
    for seed, name in enumerate(names, first_seed):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        one = curve(seed, diffusivity)
        table(name, "time_s,V", one.times, one.signal)


class Desk:
    def __init__(self, review):
        self.review = review

    def seen(self, name):
        return next(
            one for one in self.review.state.shots if one.result.name == name or one.key[0] == Path(name)
        )

    def wait(self):
        self.review._later(lambda: None).result()

    def decide(self, names, column, text):
        shots = [self.seen(name) for name in names]
        self.review.decide(shots, column, text, shots[0])
        self.wait()

    def record(self):
        """The review's JSON, once it is seen to be that of its command, to the last digit."""
        assert (self.review.news, self.review.is_current(self.review.state)) == ("", True)
        own = json.loads(as_json(self.review.state.analysis))
        assert own == json_of(self.review.call.as_typed)
        return own


@contextlib.contextmanager
def reviewing(*paths, **flags):
    given = {flag.name: flag.default for flag in ANALYZE.flags} | {"pulse": PULSE, "effects": "shift"} | flags
    call = Call(ANALYZE, given | {"paths": list(map(Path, paths))}, Workers(0))
    with contextlib.closing(Review(call)) as review:
        yield Desk(review)
