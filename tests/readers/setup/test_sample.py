import pytest
from cases import DATA, close, write

import shellflash_jax as sf

SAMPLE = (DATA / "stored" / "sample_v1.toml").read_text()


def test_sample_file_of_version_1():
    wall, inputs = sf.read_sample(DATA / "stored" / "sample_v1.toml")
    known, unknown = wall.layers
    assert (wall.shape, wall.direction, unknown.diffusivity) == ("sphere", "outward", None)
    assert (wall.inner_radius, known.diffusivity, known.contact_resistance, unknown.thickness) == close(
        (1e-3, 91.766e-6, 2e-5, 5e-4)
    )
    assert inputs == close({"layers[0].diffusivity": 91.766e-8})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("contact_resistance", "contact_resistence", "'contact_resistence'; use contact_resistance"),
        ('diffusivity = "91.766 mm2/s +- 1%"', "", "diffusivity of layer 1 and diffusivity of layer 2"),
        ("3.9e6", "3.9e6\ndiffusivity = 1e-6", "no unknown"),
        ('"0.5 mm"', '"-0.5 mm"', "layer 2: thickness"),
        ('"0.5 mm"', '"0.5 s"', "layer 2: thickness"),
        ("format_version = 1", "format_version = 2", "format_version"),
    ],
)
def test_a_wrong_sample_file_names_the_key(tmp_path, old, new, message):
    with pytest.raises(sf.FlashError, match=message):
        sf.read_sample(write(tmp_path, "sample.toml", SAMPLE.replace(old, new)))
