import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mtad_jax.tables.live_lines import waiting_lines


class Pipe:
    def __init__(self, *pieces):
        self.pieces = list(pieces)

    def read1(self, most):
        return self.pieces.pop(0) if self.pieces else b""


@given(st.text("ab°€ ,\r\n", max_size=40), st.integers(4, 9), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_lines_are_pythons_own_however_the_bytes_are_cut(text, size, encoding):
    content = text.encode(encoding)
    pipe = Pipe(*(content[start : start + size] for start in range(0, len(content), size)))
    lines = enumerate(io.TextIOWrapper(io.BytesIO(content), encoding), 1)
    expected = [(number, line.rstrip("\n")) for number, line in lines if line.strip()]
    assert [line for batch in waiting_lines(pipe, None) for line in batch] == expected


def test_what_has_come_is_given_before_any_wait():
    pipe = Pipe(b"a\nb\nc", b"d\n")
    assert next(waiting_lines(pipe, None)) == [(1, "a"), (2, "b")] and pipe.pieces == [b"d\n"]


def test_a_codec_that_is_not_for_text_is_refused():
    with pytest.raises(ValueError, match="unknown encoding"):
        next(waiting_lines(Pipe(b"a\n"), "hex"))
