import pytest
from cases import close

from shellflash_jax.readers.units import uncertain_quantity


@pytest.mark.parametrize(
    "text", ["2.034mm+-0.005mm", "2.034 ± 0.005 mm", "0.2034cm +/- 5µm", "2034um+-0.245821%"]
)
def test_a_quantity_with_its_uncertainty(text):
    assert uncertain_quantity(text, "length", "--thickness") == close((2.034e-3, 5e-6), rel=1e-5)
