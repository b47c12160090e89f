"""A small draw of the sweep. `experiments/large_sweep.py` has the large one."""

import numpy as np
import pytest
from sweep import Tally, sweep


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [range(3), range(3, 6)], ids=["first", "second"])
@pytest.mark.usefixtures("optimised")
def test_every_tool_is_right_on_valid_measurements_and_passes_no_wrong_one(seeds):
    tally = Tally()
    for seed in seeds:
        sweep(seed, tally, shots_of_a_disc=2)
    assert tally.faults == []
    assert np.mean(tally.in_full) < 0.2
    assert [words for passed in tally.passed.values() for words in passed if passed[words]] == []
    for tool in tally.errors:
        errors = tally.ok_errors(tool)
        assert len(errors) >= len(tally.errors[tool]) / 2
        # A dozen results cannot show 95 %, but they do show intervals that are half as wide as is right.
        assert np.sqrt(np.mean(errors**2)) < 1.7
