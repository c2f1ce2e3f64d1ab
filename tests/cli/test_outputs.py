"""No output replaces what is needed, and each is checked before the work."""

import io
import sys
from pathlib import Path

import pytest

from mtad_jax.cli.main import main
from mtad_jax.cli.process import command, show
from tests.helpers import contents
from tests.samples import cells, text, write


@pytest.fixture
def fitted(mtad, tmp_path):
    mtad("fit", "train.csv", "--out", "model", "--model", "linear")
    write(tmp_path / "folder/series.csv", cells(20, 400))
    (tmp_path / "link.csv").symlink_to("test.csv")
    (tmp_path / "twin.csv").hardlink_to("test.csv")
    return mtad


def test_an_output_that_would_lose_something_is_refused_at_once(fitted, tmp_path):
    before, arrays = contents(tmp_path), next(Path("model").glob("arrays-*"))
    for arguments, named in {
        "detect model folder --out folder/series.csv": "the input folder/series.csv",
        "detect model test.csv --events link.csv": "the input test.csv",
        "detect model test.csv --report twin.csv": "the input test.csv",
        "detect model test.csv --out model/manifest.json": "manifest.json",
        f"detect model test.csv --out {arrays}/new": "part of a saved model",
        "detect model test.csv --out a.csv --events folder/../a.csv": "what --out writes",
        "detect model test.csv --out a --events a/b": "can't be inside",
        "detect model test.csv --out a.csv --report test.csv/page.html": "can't write",
        "detect model test.csv --out a.csv --events folder": "Is a directory",
        "stream model --state model/manifest.json": "part of a saved model",
        "stream model --state test.csv/state": "can't write",
        "stream model --state test.csv": "isn't a stream's saved state",
        "fit train.csv --out test.csv/model": "can't write",
        f"fit train.csv --out {arrays}": "part of a saved model",
    }.items():
        printed = fitted(*arguments.split(), code=2, lines=text(cells(3)))
        assert printed.out == "" and printed.err.count("\n") == 1 and named in printed.err, arguments
        assert contents(tmp_path) == before, arguments


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_is_one_message(fitted):
    for flag in ("--out", "--events", "--report"):
        errors = fitted("detect", "model", "test.csv", flag, "/dev/full", "--quiet", code=2).err
        assert errors.count("\n") == 1 and "can't write /dev/full: No space left" in errors


def test_names_outside_the_code_page_are_escaped_in_text_and_kept_in_tables(mtad, tmp_path, monkeypatch):
    def printed(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), "cp1252"))
            main(arguments)
        return pipe.buffer.getvalue()

    write(tmp_path / "train.csv", [["time", "ток", "pressure", "flow"], *cells(400)[1:]])
    mtad("fit", "train.csv", "--out", "model", "--model", "linear")
    assert rb"\u0442\u043e\u043a" in printed("show", "model")
    assert "ток".encode() in printed("detect", "model", "train.csv")


def test_labels_of_minus_one_are_refused_by_name(fitted, tmp_path):
    fitted("detect", "model", "test.csv", "--out", "alerts.csv")
    write(tmp_path / "labels.csv", [["label"], *[["1"], ["-1"]] * 100])
    assert "scikit-learn" in fitted("evaluate", "alerts.csv", "--labels", "labels.csv", code=2).err


@pytest.mark.parametrize(("errors", "expected"), [("surrogateescape", b"\xd0 \\u0442"), ("replace", b"? ?")])
def test_undecoded_paths_and_the_users_own_error_handler_are_kept(monkeypatch, errors, expected):
    monkeypatch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), "ascii", errors))
    with command():
        show("\udcd0 т")
    assert pipe.buffer.getvalue() == expected
