"""How long the page of `shellflash view` takes to follow a decision, and a zoom on a million samples.

Times run from the operator's action in Chromium to the new number on the page. The baseline is the page's own
`analyze` command, with a full cache.
"""

import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
from _common import describe_machine, series
from cases import MEASURED, table
from viewing import Operator, at_the_page, served

SETUP = "--thickness 2mm --pulse exponential:1ms"
_NEWS_HAVE = "(words) => Bokeh.documents[0].get_model_by_name('news').text.includes(words)"


def save_shot(name: str, samples: int, seed: int) -> None:
    times = np.linspace(-0.01, 0.1, samples)
    coarse = np.linspace(0, 0.1, 5001)
    rise = np.interp(times, coarse, series(coarse, 9e-5) * (coarse > 3e-4))
    table(name, "time_s,V", times, rise + np.random.default_rng(seed).normal(0, 0.01, samples))


def simulated_lab(count: int) -> str:
    Path(f"{count}").mkdir()
    for number in range(count):
        save_shot(f"{count}/{number}.csv", 1000, number)
    rows = [f"{number}.csv,{number // 36},{100 * (number % 36 // 3)}" for number in range(count)]
    Path("list.csv").write_text("\n".join(["file,sample,T (C)", *rows]))
    return f"{count} --shots list.csv {SETUP}"


def followed(operator: Operator, act: Callable[[], None]) -> tuple[float, float]:
    """Seconds until the open shot and its mean are new, and until all shots are."""
    following = int(operator.page.locator("#progress").get_attribute("data-decisions") or 0) + 1
    begin = time.perf_counter()
    act()
    seconds = []
    for words in (f'data-decisions="{following}"', "Up to date"):
        operator.page.wait_for_function(_NEWS_HAVE, arg=words, polling=20)
        seconds.append(time.perf_counter() - begin)
    first, whole = seconds
    operator.waits_for_plot("sensitivity")
    return first, whole


def decide_on_every_fourth(operator: Operator, shots: int) -> dict[str, list[tuple[float, float]]]:
    keys = operator.page.keyboard
    seconds = defaultdict(list)
    for place in range(0, shots, 4):
        operator.open(place)
        start, *_, end = operator.plotted("plain fit")[0]
        operator.press("This shot")
        seconds["window"].append(followed(operator, lambda a=start, b=end: operator.drag(a, 0.9 * b)))
        operator.press("Its repeats too")
        seconds["repeats"].append(followed(operator, lambda a=start, b=end: operator.drag(a, 0.8 * b)))
        seconds["reject"].append(followed(operator, lambda: keys.press("r")))
        followed(operator, lambda: keys.press("c"))
        followed(operator, lambda: keys.press("w"))
        if place == 0:  # the first fact compiles the weighing without its effects
            followed(operator, operator.page.get_by_label("opaque").click)
        if place % 8 == 0:
            seconds["fact"].append(followed(operator, operator.page.get_by_label("opaque").click))
    return seconds


def measure(name: str, arguments: str, shots: int) -> None:
    with served(f"{arguments} --no-browser") as server, at_the_page(server.address) as operator:
        seconds = decide_on_every_fourth(operator, shots)
        words = shlex.split(operator.text("command"))[1:]
    begin = time.perf_counter()
    subprocess.run([sys.executable, "-m", "shellflash_jax", *words], capture_output=True, check=True)
    baseline = time.perf_counter() - begin
    print(f"{name}: the command takes {baseline:.1f} s")
    for kind, pairs in seconds.items():
        first, whole = np.array(pairs).T
        print(
            f"  {kind}: median {np.median(first):.2f} s (1/{baseline / np.median(first):.0f}), "
            f"at most {first.max():.2f} s; all shots {np.median(whole):.2f} s"
        )


def frames_in_a_pan(name: str) -> None:
    """The gaps between the browser's frames, while the operator pans and zooms."""
    with served(f"{name} {SETUP} --no-browser") as server, at_the_page(server.address) as operator:
        operator.waits_for_plot("sensitivity")
        page = operator.page
        page.evaluate(
            "window.stamps = []; (function note(t) { stamps.push(t); requestAnimationFrame(note) })()"
        )
        for _ in range(5):
            page.mouse.move(*operator.pixel("residual plot", 40))
            page.mouse.wheel(0, -200)
            operator.drag(40, 45, "residual plot", steps=20)
            operator.drag(45, 40, "residual plot", steps=20)
        gaps = np.diff(page.evaluate("stamps.slice(1)"))
        median, slow = np.percentile(gaps, [50, 95])
        print(f"{name}: frames are {median:.0f} ms apart at the median, and 95 % within {slow:.0f} ms")
        operator.visit(server.address)
        window = followed(operator, lambda: operator.drag(-5, 80))[0]
        print(f"  a window takes {window:.2f} s")


def main() -> None:
    describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for count in (36, 288):
            measure(f"{count} simulated shots", simulated_lab(count), 36)
        if MEASURED.is_dir():
            measure("37 shots of tungsten", shlex.quote(str(MEASURED / "tungsten")), 37)
        for name, samples in (("thousand.csv", 1000), ("million.csv", 1_000_000)):
            save_shot(name, samples, 0)
            frames_in_a_pan(name)


if __name__ == "__main__":
    main()
