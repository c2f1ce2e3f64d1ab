import pytest

from tests.legacy.offered import parameters, takes_the_calls_of


@pytest.mark.parametrize(
    ("now", "is_kept"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a=0, b=1, d=3, c=2, *, e=4: 0, True),
        (lambda a, b=1, **named: 0, True),
        (lambda b, a=1, *, c=2: 0, False),
        (lambda a, b, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=1: 0, False),
        (lambda a, b=1, *, c: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
    ],
)
def test_the_pin_notices_a_signature_that_breaks_a_caller(now, is_kept):
    assert takes_the_calls_of(parameters(lambda a, b=1, *, c=2: 0), parameters(now)) == is_kept
