import csv
import json

from cases import DATA, close

import shellflash_jax as sf


def assert_holds(new, old):
    """Every key of a stored record is still written, with the same meaning."""
    if isinstance(old, dict):
        for key in old.keys() - {"message", "shellflash_version"}:
            assert_holds(new[key], old[key])
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert new == (close(old, rel=1e-3) if isinstance(old, float) else old)


def test_results_keep_version_1(tmp_path):
    analysis = sf.analyze(
        DATA / "inputs" / "proteus_english.csv", density=8960.0, specific_heat=385.0, effects="none"
    )
    sf.write_json(analysis, "results.json")
    sf.write_csv(analysis, "results.csv")
    assert_holds(
        *(
            json.loads(path.read_text())
            for path in (tmp_path / "results.json", DATA / "stored" / "results_v1.json")
        )
    )
    new, old = (
        list(csv.reader(path.read_text("utf-8").splitlines()))
        for path in (tmp_path / "results.csv", DATA / "stored" / "results_v1.csv")
    )
    for new_row, old_row in zip(new, old, strict=True):
        assert_holds(*([as_number(cell) for cell in row[: len(old_row)]] for row in (new_row, old_row)))


def as_number(cell):
    try:
        return float(cell)
    except ValueError:
        return cell
