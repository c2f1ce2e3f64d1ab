import pytest

from mtad_jax import InputError
from mtad_jax.support.clocks import parse_duration


@pytest.mark.parametrize("text", ["5m", "5m\n", "\t5m", "5\u00a0min", "5 minutes", "300", 300, "4m 60s", "0.3ks"])
def test_a_duration_may_be_typed_in_many_ways(text):
    assert parse_duration(text, "--step") == pytest.approx(300)


@pytest.mark.parametrize("text", ["", "m", "1 5m", "1  5m", "-5m", "5 fortnights", "1.2.3"])
def test_other_text_is_refused_by_its_flag(text):
    with pytest.raises(InputError, match="--step takes a time"):
        parse_duration(text, "--step")
