"""Pages in Chromium: printed, or served by `shellflash view` with an operator at them."""

import contextlib
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
from playwright.sync_api import expect, sync_playwright
from pypdf import PdfReader
from typer.testing import CliRunner

from shellflash_jax.cli.app import app

needs_chromium = pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
# Long enough for a first compilation on a busy machine.
PATIENCE = 120_000

_PIXEL_OF = """([name, place, x, y]) => {
  const view = [...Bokeh.index.query((view) => view.model.name == name)][place]
  const box = view.canvas_view.el.getBoundingClientRect()
  const down = y === null ? view.frame.bbox.vcenter : view.frame.y_scale.compute(y)
  return [box.left + view.frame.x_scale.compute(x), box.top + down]
}"""
_POINT_OF = """([panel, name]) => {
  const plot = [...Bokeh.index.query((view) => view.model.name == "overview")][panel].model
  const points = plot.renderers.map((one) => one.data_source.data).find((data) => "name" in data)
  const place = points.name.indexOf(name)
  return [points.x[place], points.y[place]]
}"""
_DATA_OF = """(name) => {
  const {x, y} = Bokeh.documents[0].get_model_by_name(name).data
  return [Array.from(x), Array.from(y)]
}"""


def chromium(task, page):
    quiet = "--disable-gpu --disable-quic --no-first-run --disable-background-networking"
    quiet += " --disable-component-update --disable-sync"
    as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    browser = [
        "chromium",
        "--headless",
        *quiet.split(),
        *as_root,
        f"--user-data-dir={Path.cwd() / '.profile'}",
    ]
    words = [*browser, "--no-pdf-header-footer", task, Path(page).absolute().as_uri()]
    return subprocess.run(words, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout


def printed(page):
    """The pages of its PDF."""
    chromium("--print-to-pdf=printed.pdf", page)
    return PdfReader("printed.pdf").pages


class Served(NamedTuple):
    process: subprocess.Popen
    address: str

    def interrupt(self):
        """Returns what it printed since the address, and its errors."""
        self.process.send_signal(signal.SIGINT)
        return self.process.communicate(timeout=PATIENCE / 1000)


@contextlib.contextmanager
def served(arguments, **options):
    words = [sys.executable, "-m", "shellflash_jax", "view", *shlex.split(arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    with subprocess.Popen(words, **pipes, **options) as process:
        try:
            address = process.stdout.readline().strip()
            assert address.startswith("http://127.0.0.1:"), process.communicate()
            yield Served(process, address)
        finally:
            process.kill()


class Operator:
    def __init__(self, page):
        self.page = page
        self.requests = []
        self.errors = []
        page.on("request", lambda request: self.requests.append(request.url))
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("console", lambda line: line.type == "error" and self.errors.append(line.text))

    def visit(self, address):
        self.page.goto(address)
        self.sees("progress", "Up to date")
        self.page.wait_for_function("Bokeh.documents[0].is_idle")

    def text(self, name):
        return self.page.locator(f"#{name}").inner_text()

    def sees(self, name, words):
        expect(self.page.locator(f"#{name}")).to_contain_text(words, timeout=PATIENCE)

    def follows(self, decisions):
        """Waits until the page shows so many decisions, in all its shots."""
        expect(self.page.locator("#progress")).to_have_attribute(
            "data-decisions", str(decisions), timeout=PATIENCE
        )
        self.sees("progress", "Up to date")

    def plotted(self, name):
        return self.page.evaluate(_DATA_OF, name)

    def waits_for_plot(self, name):
        self.page.wait_for_function(f"({_DATA_OF})({name!r})[0].length > 0")

    def pixel(self, plot, x, y=None, place=0):
        return self.page.evaluate(_PIXEL_OF, [plot, place, x, y])

    def click_point(self, name, panel=0):
        x, y = self.page.evaluate(_POINT_OF, [panel, name])
        self.page.mouse.click(*self.pixel("overview", x, y, panel))

    def drag(self, start, end, plot="signal plot", steps=4):
        self.page.mouse.move(*self.pixel(plot, start))
        target = self.pixel(plot, end)
        self.page.mouse.down()
        self.page.mouse.move(*target, steps=steps)
        self.page.mouse.up()

    def open(self, place):
        chooser = self.page.locator("select").first
        chooser.select_option(index=place)
        chooser.blur()
        self.sees("name", chooser.locator("option").nth(place).inner_text().rpartition(": ")[0])
        self.waits_for_plot("sensitivity")

    def press(self, label):
        self.page.get_by_role("button", name=label).click()

    def by_its_command(self):
        """The JSON of the command that the page shows."""
        return json_of(self.text("command"))


def json_of(typed):
    words = [*shlex.split(typed)[1:], "--json"]
    return json.loads(CliRunner().invoke(app, words, catch_exceptions=False).stdout)


@contextlib.contextmanager
def at_the_page(address, width=1400, height=1000):
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": width, "height": height})
        page.set_default_timeout(PATIENCE)
        operator = Operator(page)
        operator.visit(address)
        yield operator
        browser.close()
