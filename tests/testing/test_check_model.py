import pytest

from mtad_jax import InputError
from mtad_jax.testing import CHECKS, check_model
from tests.own_model import write_model


def test_the_manuals_model_passes(tmp_path):
    assert check_model(write_model(tmp_path), window=4) == list(CHECKS)
    with pytest.raises(InputError, match="Did you mean 'causal'"):
        check_model("pca", skip=["casual"])


@pytest.mark.parametrize(
    ("check", "old", "new", "message"),
    [
        ("shapes", "missed[:, None]", "missed", r"residual must have the shape \(7, 1, 3\)"),
        ("targets", "config.select(batch[:, -1])", "batch[:, -1]", "incompatible shapes"),
        ("jit_and_vmap", "missed**2,", "missed**2 * __import__('random').random(),", "differ under jit"),
        ("finite_gradients", "** 2).mean()", "** 2).mean() ** 0.5", "always 0"),
        ("causal", "missed**2,", "missed**2 / rows.std(),", "later rows"),
        ("causal", "missed**2,", "missed.cumsum(0) ** 2,", "more than its window"),
        ("trains_and_saves", "return error,", "return 0 * error,", "Does it use the parameters"),
    ],
)
@pytest.mark.slow
def test_each_check_catches_its_mistake(tmp_path, check, old, new, message):
    with pytest.raises(AssertionError, match=f"- {check}: .*{message}"):
        check_model(write_model(tmp_path, old, new), skip=set(CHECKS) - {check})
