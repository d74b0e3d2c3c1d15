import pytest

from benchmarks.calibration import MODELS, p_values, ranks


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_ranks_are_uniform_unless_a_jacobian_is_dropped(name, float32):
    right, wrong = map(p_values, ranks(name, 200, length=200))
    assert right.min() > 0.001
    assert wrong.min() < 0.001
