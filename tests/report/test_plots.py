import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import ALPHA, PULSE, SLAB, TIMES, close, shot

import shellflash_jax as sf

CURVE = shot(biot=0.1, noise=0.01)
KEPT = (TIMES > 0.00505) & (TIMES < 0.08005)
WINDOW = (0.00505, 0.08005)
MASKED = sf.Thermogram(TIMES, CURVE.signal, KEPT)
WAYS = {
    "window": (CURVE, lambda: sf.fit(CURVE, SLAB, PULSE, window=WINDOW)),
    "mask": (CURVE, lambda: sf.fit(CURVE, SLAB, PULSE, mask=KEPT)),
    "the curve's mask": (MASKED, lambda: sf.fit(MASKED, SLAB, PULSE)),
    "weighing": (MASKED, lambda: sf.weigh_effects(MASKED, SLAB, PULSE, effects=["shift"])),
    "joint": (CURVE, lambda: sf.fit_joint([(CURVE, SLAB, PULSE)] * 2, window=WINDOW)),
    "masked joint": (MASKED, lambda: sf.fit_joint([(MASKED, SLAB, PULSE)] * 2)),
}


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.mark.parametrize("way", WAYS)
def test_what_was_left_out_is_marked(way):
    curve, make = WAYS[way]
    above, below = plt.subplots(2)[1]
    lines = {line.get_label(): line for line in sf.plot_fit(curve, make(), above, below).lines}
    assert lines["left out"].get_xdata() == close(1e3 * TIMES[~KEPT])
    np.testing.assert_allclose(lines["fit"].get_ydata(), shot(biot=0.1).signal, atol=0.01)
    assert max(abs(np.array(line.get_ydata())).max() for line in below.lines) < 0.05


def test_an_estimate_far_off_leaves_the_axis_to_the_others():
    comparison = sf.compare(shot(biot=0.5, noise=0.002), SLAB, PULSE)
    ax = sf.plot_comparison(comparison, truth=ALPHA)
    low, high = ax.get_xlim()
    assert low < 1e6 * ALPHA < high < 1.1 * low and ax.get_xscale() == "linear"
    assert f"{1e6 * float(comparison['half_rise'].value):.4g}" in [text.get_text() for text in ax.texts]


def test_a_new_figure_has_room_for_its_time_label():
    ax = sf.plot_fit(CURVE, sf.fit(CURVE, SLAB, PULSE))
    ax.figure.savefig("fit.png")
    assert ax.child_axes[0].xaxis.label.get_window_extent().y0 > 0
