"""A folder of good and bad shots, for the tests of the command and of its report."""

import shutil

from cases import DATA, command

CLEAN = DATA / "inputs" / "clean.csv"
SETUP = "--thickness 2mm --pulse rectangular:0.6ms"
ODD_NAME = "=1+1<img src=x>\x1b[31m.csv"


def analyze_mixed_folder(tmp_path):
    """Two good shots, one with an awkward name, and two that fail."""
    shutil.copy(CLEAN, ODD_NAME)
    shutil.copy(DATA / "inputs" / "proteus_english.csv", "good.csv")
    (tmp_path / "broken.csv").write_text("nothing here")
    (tmp_path / "flat.csv").write_text("t/ms,V\n" + "".join(f"{row},0.5\n" for row in range(99)))
    return command("analyze . --report report.html --csv results.csv", SETUP)
