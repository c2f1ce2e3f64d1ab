import sys

import numpy as np
import pytest

from mtad_jax.support import compile_cache
from tests.helpers import command, finish, waves


@pytest.mark.skipif(sys.platform != "linux", reason="sets XDG_CACHE_HOME")
def test_a_table_of_another_length_compiles_nothing_and_damage_is_mended(tmp_path):
    def entries_after_a_fit(rows):
        np.save(tmp_path / "train.npy", waves(rows))
        flags = ("fit", "train.npy", "--out", "model", "--model", "linear", "--quiet")
        assert finish(command(*flags, cwd=tmp_path, environment={"XDG_CACHE_HOME": str(tmp_path)})) == ("", "")
        return {path: path.read_bytes() for path in tmp_path.glob("mtad_jax/compiled-*/*-cache")}

    first = entries_after_a_fit(900)
    assert len(first) >= 2 and entries_after_a_fit(950) == first
    for path, content in first.items():
        path.write_bytes(content[:100])
    mended = entries_after_a_fit(900)
    assert mended and all(len(content) > 100 for content in mended.values())


@pytest.mark.skipif(sys.platform != "linux", reason="sets XDG_CACHE_HOME")
def test_a_folder_that_others_can_write_or_that_cant_be_made_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    folder = compile_cache._private_folder()
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    assert compile_cache._private_folder() is None
    monkeypatch.setenv("XDG_CACHE_HOME", __file__)
    assert compile_cache._private_folder() is None
