"""Channels are repeats only if their noise is their own, and their headings do not tell them apart."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from cases import close, codes, table
from instrument_shots import exact
from scipy import ndimage, signal

import shellflash_jax as sf

SETUP = {"thickness": 2e-3, "pulse": sf.ExponentialPulse(2e-4), "effects": "none"}
FILTERS = {
    "a mean of 3": lambda raw: ndimage.uniform_filter1d(raw, 3),
    "a mean of 51": lambda raw: ndimage.uniform_filter1d(raw, 51),
    "a trailing mean": lambda raw: np.append([np.nan] * 9, np.convolve(raw, np.ones(10) / 10, "valid")),
    "a narrow bell": lambda raw: ndimage.gaussian_filter1d(raw, 1),
    "a wide bell": lambda raw: ndimage.gaussian_filter1d(raw, 6),
    "Savitzky and Golay": lambda raw: signal.savgol_filter(raw, 21, 3),
    "Butterworth": lambda raw: signal.filtfilt(*signal.butter(4, 0.1), raw),
    "exponential": lambda raw: signal.lfilter([0.2], [1, -0.8], raw),
    "a median": lambda raw: ndimage.median_filter(raw, 9),
}


def record(samples=600):
    times = np.linspace(-0.05, 0.55, samples)
    return times, exact(times, 1e-5, 0.05)


def read(header, times, *columns, **options):
    name = table("a.csv", f"time_s,{header}", times, *columns, **options)
    return sf.read(name)


@pytest.mark.parametrize("digits", ["%.4f", "%.8g"])
@pytest.mark.parametrize("samples", [300, 600, 6000])
@pytest.mark.parametrize("name", [*FILTERS, "a fit"])
def test_a_smoothed_copy_or_a_fit_is_no_measurement_on_either_side(name, samples, digits):
    times, clean = record(samples)
    raw = clean + np.random.default_rng(0).normal(0, 0.005, samples)
    copy = FILTERS[name](raw) if name in FILTERS else clean
    for place, columns in enumerate([(copy, raw), (raw, copy)]):
        shots = read("a,b", times, *columns, fmt=digits)
        assert ["no_measurement" in codes(shot) for shot in shots] == [place == 0, place == 1]


def test_the_mean_of_some_repeats_is_no_further_one():
    times, clean = record()
    repeats = clean + np.random.default_rng(0).normal(0, 0.005, (3, len(times)))
    shots = read("1,2,3,4", times, *repeats, repeats.mean(axis=0))
    assert [codes(shot) for shot in shots] == [[], [], [], ["no_measurement"]]


# In a short record with next to no noise, what the channels share would hide it at every frequency.
@pytest.mark.parametrize(
    ("samples", "noise"), [(100, 1e-3), (100, 0.05), *itertools.product([600, 6000], [1e-5, 1e-3, 0.05])]
)
@pytest.mark.parametrize("fault", ["none", "hum", "spike", "slow noise", "coarse counts", "unequal noise"])
def test_true_repeats_stay_repeats_whatever_they_have_in_common(fault, noise, samples):
    times, clean = record(samples)
    own = np.random.default_rng(1).normal(0, noise, (6, samples))
    if fault == "slow noise":
        own = signal.lfilter(*signal.butter(2, 0.2), own)
    if fault == "unequal noise":
        own *= np.geomspace(0.2, 2, 6)[:, None]
    repeats = clean + own + (fault == "hum") * 0.05 * np.sin(2 * np.pi * 50 * times)
    repeats += (fault == "spike") * (times >= 0) * 3 * np.exp(-abs(times) / 2e-3)
    if fault == "coarse counts":
        repeats = np.round(repeats / noise / 2)
    assert [codes(shot) for shot in read("1,2,3,4,5,6", times, *repeats)] == [[]] * 6


def test_no_two_of_many_repeats_agree_by_the_gaps_that_their_spikes_leave():
    times, clean = record(2000)
    rng = np.random.default_rng(2)
    repeats = clean + rng.normal(0, 0.005, (130, len(times)))
    repeats[np.arange(130), rng.integers(600, 1400, 130)] += 0.3
    assert not any(shot.warnings for shot in read(",".join(map(str, range(130))), times, *repeats))


def three_shots():
    times, clean = record()
    return times, *(clean + np.random.default_rng(0).normal(0, 0.003, (3, len(times))))


@pytest.mark.parametrize(
    ("header", "kelvin"),
    [
        ("25 °C,200 °C,400 °C", [298.15, 473.15, 673.15]),
        ("25 °c,77 deg f,400 KELVIN", [298.15, 298.15, 400]),
        ("U_300K (V),U_500K (V),U_700K (V)", [300, 500, 700]),
        ("T=-50C,T=25C,T=25C", [223.15, 298.15, 298.15]),
        ("Signal bei 77 °F,Signal bei 212 °F,Signal bei 392 °F", [298.15, 373.15, 473.15]),
        ("1 °C,2 °C,3 °C", [None] * 3),
        ("TC1_K,TC20_K,TC300_K", [None] * 3),
    ],
)
def test_a_heading_may_be_a_temperature(header, kelvin):
    found = [shot.temperature for shot in read(header, *three_shots())]
    assert found == (kelvin if None in kelvin else close(kelvin))


def test_temperatures_in_a_row_above_pairs_of_columns():
    times, *shots = three_shots()
    columns = [column for shot in shots for column in (times, shot)]
    table("a.csv", "25 °C,,200 °C,,400 °C,\n" + ",".join(["t (s),U (V)"] * 3), *columns)
    assert [shot.temperature for shot in sf.read("a.csv")] == close([298.15, 473.15, 673.15])
    assert sf.read("a.csv", column="4")[0].temperature == close(473.15)


@pytest.mark.parametrize(
    ("header", "are_repeats"),
    [
        ("CH1,CH2,CH4", True),
        ("Messung 11 (V),Messung 12 (mV),Messung 14 (V)", True),
        ("run_a,run_b,run_c", True),
        ("316L 2024 #1,316L 2024 #2,316L 2024 #3", True),
        ("acier,cuivre,laiton", False),
        ("Sample A,Sample B,Sample C", False),
        ("1 mm,2 mm,3 mm", False),
        ("T25,T200,T400", False),
    ],
)
def test_headings_that_only_count_are_those_of_repeats(header, are_repeats):
    shots = read(header, *three_shots())
    assert ["told_apart" in codes(shot) for shot in shots] == [not are_repeats] * 3


@pytest.mark.parametrize("header", ["steel 1,steel 2,copper", "25 °C,25 °C,400 °C"])
def test_channels_that_are_told_apart_get_means_of_their_own_even_at_one_temperature(header):
    name = table("a.csv", f"time_s,{header}", *three_shots())
    assert [len(mean.shots) for mean in sf.analyze(name, temperature=300.0, **SETUP).series] == [2, 1]


@pytest.mark.parametrize("columns", [["first", "second", "third"], [""]], ids=["a row each", "one row"])
def test_a_list_may_make_repeats_of_any_channels(columns):
    table("a.csv", "time_s,first,second,third", *three_shots())
    Path("list.csv").write_text("file,column,sample\n" + "".join(f"a.csv,{name},S\n" for name in columns))
    assert [len(mean.shots) for mean in sf.analyze("a.csv", shots="list.csv", **SETUP).series] == [3]


def test_columns_that_hold_no_signal_are_named():
    times, first, *_ = three_shots()
    rows = (
        f"{row},{time},{value},20,fine\n" for row, (time, value) in enumerate(zip(times, first, strict=True))
    )
    Path("a.csv").write_text("No.,time_s,U (V),Laserstufe,State\n" + "".join(rows))
    (shot,) = sf.read("a.csv")
    assert [message.rpartition(": ")[2] for _, message in shot.warnings] == ["State.", "Laserstufe."]


def test_a_residual_is_named_but_a_flat_repeat_is_a_shot_that_failed():
    times, first, *_ = three_shots()
    residual = first - record()[1]
    (shot,) = read("Signal,Residual", times, first, residual)
    assert "Residual" in dict(shot.warnings)["unused_columns"]
    assert [codes(shot) for shot in read("CH1,CH2", times, first, residual)] == [[], []]


def test_a_derivative_is_noisier_than_its_signal_but_is_not_the_original():
    times, first, *_ = three_shots()
    shots = read("Raw,Slope", times, first, np.gradient(first, times))
    assert [codes(shot) for shot in shots] == [[], ["same_signal"]]


def test_temperatures_in_merged_cells_above_their_repeats():
    times, *shots = three_shots()
    table("a.csv", ",20°C,,300°C,\nt (s),1,2,1,2", times, *shots[:2], *shots[1:], encoding="utf-8")
    assert [shot.temperature for shot in sf.read("a.csv")] == close([293.15, 293.15, 573.15, 573.15])


def test_a_recording_that_is_a_pure_step_fails_alone():
    times, first, second, _ = three_shots()
    frames = {"1/u": first, "2/u": 1.0 * (times > 0), "3/u": second}
    np.savez("a.npz", time_s=times, **frames)
    results = sf.analyze("a.npz", **SETUP).shots
    assert {one.name: one.status for one in results} == {
        "a.npz:#1": "ok",
        "a.npz:#3": "ok",
        "a.npz:#2": "failed",
    }


@pytest.mark.parametrize("width", [2, 3, 4])
def test_a_running_mean_is_found_in_a_short_record(width):
    times, clean = record(100)
    raw = clean + np.random.default_rng(0).normal(0, 0.005, len(times))
    shots = read("a,b", times, raw, ndimage.uniform_filter1d(raw, width))
    assert [codes(shot) for shot in shots] == [[], ["no_measurement"]]
