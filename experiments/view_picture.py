"""The manual's picture of `shellflash view`, with simulated shots."""

import os
import tempfile
from pathlib import Path

import _common  # noqa: F401  (it finds the tests' helpers)
import numpy as np
from cases import table
from instrument_shots import heated
from viewing import at_the_page, served

PICTURE = Path(__file__).parents[1].resolve() / "docs" / "view.png"
# Each sample's diffusivity (m²/s) at a temperature (°C).
SAMPLES = {"steel": lambda celsius: 4e-6 + 2e-9 * celsius, "alumina": lambda celsius: 3e-3 / (celsius + 273)}
DISTURBED, CLIPPED = 4, 10


def save_shots() -> None:
    Path("shots").mkdir()
    rows = ["file,sample,thickness (mm),T (C)"]
    for sample, diffusivity in SAMPLES.items():
        for celsius in np.repeat([25, 200, 400, 600, 800], 3):
            number = len(rows)
            curve = heated(2e-3, 3e6, diffusivity=diffusivity(celsius), seed=number).curve
            signal = curve.signal + np.random.default_rng(100 + number).normal(0, 0.012, len(curve.times))
            if number == DISTURBED:
                signal += 0.12 * np.exp(-(((curve.times - 1.6) / 0.12) ** 2))
            if number == CLIPPED:
                signal = np.minimum(signal, 0.88 * signal.max())
            table(f"shots/{number:02}.csv", "time_s,V", curve.times, signal)
            rows.append(f"{number:02}.csv,{sample},2,{celsius}")
    Path("samples.csv").write_text("\n".join(rows))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        save_shots()
        call = "shots --shots samples.csv --pulse exponential:0.2ms --detector infrared --no-browser"
        with served(call) as server, at_the_page(server.address, width=1280, height=920) as operator:
            operator.open(DISTURBED - 1)
            operator.drag(-170, 1250)
            operator.follows(1)
            operator.visit(server.address)
            operator.waits_for_plot("sensitivity")
            operator.page.wait_for_timeout(500)
            operator.page.screenshot(path=PICTURE)


if __name__ == "__main__":
    main()
