"""Damaged files of every format, drawn with a fixed seed."""

from cases import DATA
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import shellflash_jax as sf

SAMPLES = sorted(
    path for path in [*DATA.glob("rigs/*/*"), *DATA.glob("inputs/*")] if path.stat().st_size < 30_000
)


@settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    sample=st.sampled_from(SAMPLES),
    changes=st.lists(
        st.tuples(
            st.integers(0, 700) | st.integers(0, 30_000),
            st.integers(0, 40),
            st.binary(max_size=6) | st.sampled_from([b"\n", b",", b"\t", b'"', b"9e999", b"-"]),
        ),
        max_size=4,
    ),
    length=st.none() | st.integers(0, 2000),
    options=st.sampled_from(
        [{}, {"interval": 1e-3}, {"flash_time": "auto"}, {"trigger_column": "2"}, {"pulse_column": "2"}]
    ),
)
def test_any_bytes_give_shots_or_a_flash_error(tmp_path, sample, changes, length, options):
    data = bytearray(sample.read_bytes()[:length])
    for start, count, inserted in changes:
        data[start : start + count] = inserted
    (tmp_path / "file").write_bytes(data)
    try:
        shots = sf.read(tmp_path / "file", **options)
    except sf.FlashError as error:
        assert str(error).endswith(".")
    else:
        assert shots and all(shot.curve.times.shape == shot.curve.signal.shape for shot in shots)
