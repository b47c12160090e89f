import numpy as np
import pytest
from cases import FOUR, FURTHER, analysed, close, curve_of

import shellflash_jax as sf

PULSE = sf.ExponentialPulse(2e-4)


def disc_of(name):
    return sf.Disc(
        *(FURTHER[name][key] for key in ("thickness", "diameter")),
        spot=FURTHER[name]["spot"],
        view=FURTHER[name]["view"],
    )


@pytest.mark.parametrize("name", ["ring_heated_foil", "anisotropic_sheet"])
def test_in_plane_reference_curves(name):
    case, curve = FURTHER[name], curve_of(name)
    model = sf.FlashModel(
        disc_of(name), PULSE, case["diffusivity"], biot=case["biot"], anisotropy=case["anisotropy"]
    )
    assert np.abs(sf.simulate(model, curve.times) - curve.signal).max() < 1e-7


@pytest.mark.slow
def test_a_foil_with_no_guess_and_the_hint_when_it_is_taken_for_a_slab():
    shot = analysed(
        "ring_heated_foil", "--shape disc --thickness 0.1mm --diameter 25mm --spot 8mm,10mm --view 3mm"
    )
    assert (shot["status"], shot["diffusivity"]) == ("ok", close(115e-6, rel=0.01))
    assert shot["estimates"]["transform"]["diffusivity"] == close(115e-6, rel=0.01)
    # The thicker plate's value could be a polymer's, so there the misfit gives it away.
    for thickness in ("0.1mm", "0.2mm"):
        shot = analysed("ring_heated_foil", f"--thickness {thickness}")
        assert shot["status"] == "suspect" and "--shape disc" in str(shot["warnings"])


@pytest.mark.slow
def test_both_diffusivities_of_a_sheet_with_no_guess():
    flags = (
        "--shape disc --thickness 0.5mm+-5um --diameter 25mm --spot "
        f"5mm --view 10mm,12mm --free {','.join(FOUR)},anisotropy"
    )
    shot = analysed("anisotropic_sheet", flags, noise=0.001)
    in_plane = shot["in_plane_diffusivity"]
    assert (shot["status"], shot["diffusivity"], in_plane["value"]) == (
        "ok",
        close(5e-6, rel=0.01),
        close(2e-4, rel=0.01),
    )
    # The thickness matters through the plane, and not along it.
    assert shot["uncertainty"] / 5e-6 > 0.02 > 0.003 > in_plane["uncertainty"] / 2e-4


def test_the_closed_form_along_an_insulated_foil():
    disc, times = disc_of("ring_heated_foil"), np.linspace(0, 2, 2001)
    curve = sf.Thermogram(times, sf.simulate(sf.FlashModel(disc, PULSE, 50e-6, anisotropy=2.0), times))
    assert sf.integral_estimate(curve, disc, PULSE, anisotropy=2.0).diffusivity == close(50e-6, rel=1e-3)
