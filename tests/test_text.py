import numpy as np
import pytest

from shellflash_jax.text import measured


@pytest.mark.parametrize(
    ("value", "uncertainty", "text"),
    [
        (38.4567, 0.1712, "38.46 ± 0.17"),
        (38.4567, 0.0996, "38.46 ± 0.10"),
        (1234.5, 123, "1230 ± 120"),
        (1.23456e-9, 2.1e-12, "(1.2346 ± 0.0021)e-9"),
        (np.nan, np.nan, "–"),
    ],
)
def test_digits_follow_the_uncertainty(value, uncertainty, text):
    assert measured(value, uncertainty) == text


def test_a_value_that_is_known_to_eight_digits():
    assert measured(10.0, 1.5e-7) == "10.00000000 ± 0.00000015"
    assert measured(2.0, 3e-8) == "2.000000000 ± 0.000000030"
