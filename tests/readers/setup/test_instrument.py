import json
from pathlib import Path

import numpy as np
import pytest
from cases import DATA, close, command
from instrument_shots import exact

import shellflash_jax as sf

PULSE, RIG = sf.ExponentialPulse(2e-4), {"response_time": 5e-3, "shift": 1e-3}
SHARED, SETUP = ("diffusivity", *RIG), "--thickness 2mm --pulse exponential:0.2ms"


BY_HAND = 'format_version = 1\n[values]\nresponse_time = "5 ms +- 0.1 ms"\nshift = "1 ms"\n'


def test_a_file_written_by_hand_serves_every_command():
    Path("rig.toml").write_text(BY_HAND)
    flags = f"{SETUP} --instrument rig.toml"
    assert (
        command(f"simulate {flags} --diffusivity 40mm2/s --biot 0.05 --noise 0.002 --output a.csv").exit_code
        == 0
    )
    (curve,) = (shot.curve for shot in sf.read("a.csv"))
    assert np.std(curve.signal - exact(curve.times, 4e-5, 0.05, **RIG)) < 0.0022
    (shot,) = json.loads(command(f"analyze a.csv {flags} --json").stdout)["shots"]
    assert shot["diffusivity"] == close(4e-5, rel=0.005)
    assert "curvature" in shot["effects"] and "shift" not in shot["effects"]
    assert command(f"batch a.csv {flags}").exit_code == 0
    assert np.genfromtxt("a-results.csv", delimiter=",", names=True)["diffusivity"] == close(4e-5, rel=0.005)


def test_an_instrument_file_of_version_1():
    rig = sf.read_instrument(DATA / "stored" / "instrument_v1.toml")
    assert {name: rig.values[name] for name in RIG} == close(RIG, abs=2e-4)
    assert set(rig.limits) == {"curvature", "highpass_rate", "slow_share"} and len(rig.checksums) == 3
    sf.write_instrument(rig, "again.toml")
    again = sf.read_instrument("again.toml")
    assert again.values == rig.values and np.array_equal(again.covariance, rig.covariance)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text.replace("version = 1", "version = 2"), "upgrade"),
        (lambda text: text[: text.index("[limits]")], "cut short"),
        (lambda text: text.replace("matrix = [", "matrix = [[1],"), "covariance] is damaged"),
        (lambda _: BY_HAND.replace("response", "respones"), "use response_time"),
        (lambda _: BY_HAND.replace("5 ms", "-5 ms"), "not negative"),
        (lambda _: BY_HAND + "curvature = 0.1", "curvature_amplitude"),
        (lambda _: "", "says nothing"),
    ],
)
def test_a_damaged_or_later_file_is_refused(change, cause):
    Path("rig.toml").write_text(change((DATA / "stored" / "instrument_v1.toml").read_text("utf-8")), "utf-8")
    with pytest.raises(sf.FlashError, match=cause):
        sf.read_instrument("rig.toml")


def test_offsets_are_kept_and_widen_a_limit():
    text = '[covariance]\nnames = ["shift"]\noffsets = [{}]\nmatrix = [[1e-8]]'
    Path("rig.toml").write_text(text.format(-3e-4))
    sf.write_instrument(sf.read_instrument("rig.toml"), "again.toml")
    assert sf.read_instrument("again.toml").limits == close({"shift": 5e-4})
    Path("rig.toml").write_text(text.format("1, 2"))
    with pytest.raises(sf.FlashError, match="a number for each name"):
        sf.read_instrument("rig.toml")
