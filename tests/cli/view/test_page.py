"""An operator at the page, in Chromium."""

from pathlib import Path

import numpy as np
import pytest
from cases import close, table
from lab_folder import PULSE, curve, save_shots
from viewing import at_the_page, json_of, needs_chromium, served

import shellflash_jax as sf
from shellflash_jax.text import measured

pytestmark = [needs_chromium, pytest.mark.slow]
MARKUP = "z<img src=x onerror=alert(1)>$$x^2$$"


def shown(item):
    return measured(item["diffusivity"], item["uncertainty"], 1e-6)


def test_drag_reject_reload_and_compare_with_the_command():
    save_shots("shots/a.csv", "shots/b.csv", "shots/c.csv")
    save_shots(f"shots/{MARKUP}.csv", diffusivity=2e-5)
    Path("shots/damaged.csv").write_text(Path("shots/a.csv").read_text().replace("\n0.1", "\n0.1x", 1))
    rows = [f"{name}.csv,steel,25," for name in "abc"] + [f"{MARKUP}.csv,{MARKUP},300,{MARKUP}"]
    Path("list.csv").write_text("\n".join(["file,sample,T (C),note", *rows]))
    call = f"shots --shots list.csv --thickness 2mm --pulse {PULSE} --effects shift --no-browser"
    with served(call) as server:
        with at_the_page(server.address) as operator:
            keys = operator.page.keyboard
            operator.click_point(f"{MARKUP}.csv", panel=1)
            operator.sees("name", MARKUP)
            assert operator.page.locator("img").count() == 0
            keys.press("ArrowRight")
            operator.sees("status", "failed")
            operator.sees("warnings", "damaged.csv, line")
            keys.press("ArrowRight")
            operator.sees("name", "a.csv")
            assert not Path("decisions.csv").exists()
            operator.waits_for_plot("sensitivity")
            slopes = sf.sensitivity(sf.fit, curve(0), sf.Slab(2e-3), sf.ExponentialPulse(2e-4))
            np.testing.assert_allclose(operator.plotted("sensitivity")[1], 1e6 * slopes, atol=1e-3)

            operator.press("Its repeats too")
            operator.drag(-20, 500)
            operator.waits_for_plot("left out")
            assert np.ptp(operator.plotted("samples")[0]) == close(520, abs=6)
            operator.page.locator("select").last.focus()
            keys.press("ArrowRight")
            operator.sees("name", "b.csv")
            keys.press("r")
            operator.sees("mean", "2 of 3")
            operator.page.get_by_label("uniform").click()
            operator.follows(3)

            operator.visit(server.address)
            assert (operator.text("name"), operator.text("status")) == ("b.csv", "rejected")
            assert operator.page.get_by_label("uniform").is_checked()
            record = operator.by_its_command()
            by_name = {shot["file"]: shot for shot in record["shots"]}
            assert shown(by_name["b.csv"]) in operator.text("value")
            assert all(shown(mean) in operator.text("means") for mean in record["series"])
            assert [by_name[name]["samples_used"] for name in ("a.csv", "c.csv")] == close([354, 354], abs=4)

            operator.page.get_by_placeholder("such as").fill("50")
            keys.press("Enter")
            operator.sees("news", "lacks a unit")
            operator.press("Save report")
            operator.sees("news", "Saved")
            assert shown(by_name["a.csv"]) in Path("report.html").read_text("utf-8")
            assert (set(operator.requests), operator.errors) == ({server.address}, [])

            operator.press("Accept")
            operator.follows(4)
        _, errors = server.interrupt()
    assert (server.process.returncode, "Traceback" in errors) == (0, False)
    (typed,) = (line for line in errors.splitlines() if line.startswith("shellflash analyze"))
    saved = Path("report.html").read_text("utf-8")
    assert json_of(typed)["series"][0]["shots"] == ["a.csv", "b.csv", "c.csv"]
    assert Path("report.html").read_text("utf-8").replace(" --json", "") == saved


def test_a_zoom_on_a_million_samples_reaches_each_one():
    coarse = curve(0)
    times = np.linspace(coarse.times[0], coarse.times[-1], 1_000_000)
    noise = np.random.default_rng(0).normal(0, 0.05, len(times))
    table("long.csv", "time_s,V", times, np.interp(times, coarse.times, coarse.signal) + noise)
    call = f"long.csv --thickness 2mm --pulse {PULSE} --effects none --no-browser"
    with served(call) as server, at_the_page(server.address) as operator:
        assert len(operator.plotted("as recorded")[0]) < 3000
        operator.page.mouse.move(*operator.pixel("signal plot", 100))
        for _ in range(200):
            operator.page.mouse.wheel(0, -300)
            drawn = np.array(operator.plotted("as recorded")[0])
            assert len(drawn) < 3000
            operator.page.wait_for_timeout(300)
            if np.median(np.diff(drawn)) == close(880e-6, rel=0.01):
                break
        else:
            pytest.fail("The zoom never showed single samples.")
