"""A user's own set: `train/`, `test/` and `test_label/`, each with a table for each entity."""

import dataclasses
import functools
import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mtad_jax.datasets.label_files import read_label_file
from mtad_jax.datasets.reading import choose
from mtad_jax.datasets.recording import Recording
from mtad_jax.datasets.smd import read_causes
from mtad_jax.errors import InputError, listing, require
from mtad_jax.metrics import Labels
from mtad_jax.support.progress import log
from mtad_jax.tables import Layout, ReadOptions, Series, read_table
from mtad_jax.tables.formats.sources import table_files

PARTS = ("train", "test", "test_label")


@functools.lru_cache(maxsize=8)
def _layout_of(path: Path, options: ReadOptions, *version: object) -> Layout:
    """Read once for each version of the file, so that its notes are said once."""
    return read_table(path, options).layout


class Folder:
    """Every table is read as the first training table was, so that the channels line up by name."""

    def __init__(self, path: Path, reading: Mapping[str, Any]) -> None:
        for part in PARTS:
            needs = "A data set's folder needs train/, test/ and test_label/, each with a table for each entity."
            require((path / part).is_dir(), f"{path / part} is missing. {needs}")
        self._path, self._files = path, {part: table_files(path / part, every_json=True) for part in PARTS}
        self._options = ReadOptions(**reading)

    def fingerprint(self) -> str:
        """Changes when a file does, so that no earlier run is taken for one on the new data."""
        paths = [path for files in self._files.values() for path in files.values()]
        listed = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths]
        return hashlib.sha256(repr((listed, self._options)).encode()).hexdigest()[:12]

    def entities(self, root: Path, wanted: Sequence[str] | None) -> list[str]:
        names = choose(list({name: None for files in self._files.values() for name in files}), wanted)
        for name in names:
            present = next(files[name] for files in self._files.values() if name in files)
            for part, files in self._files.items():
                require(name in files, f"{self._path / part} has no table to go with {present}. Add one of that name.")
        return names

    def layout(self) -> Layout:
        path = next(iter(self._files["train"].values()))
        return _layout_of(path, self._options, path.resolve(), path.stat().st_size, path.stat().st_mtime_ns)

    def _series(self, path: Path) -> Series:
        try:
            table = read_table({str(path): path}, self._options, self.layout())
        except InputError as error:
            raise (error if str(self._path) in str(error) else InputError(f"{path}: {error}")) from None
        require(len(table.entities) == 1, f"{path} holds several entities. Give each a file of its own.")
        if table.left_out:
            log.warning("%s: left out %s, which the first training table lacks.", path, listing(table.left_out))
        return next(iter(table.entities.values()))

    def _label_options(self) -> ReadOptions:
        return dataclasses.replace(self._options, date_order=self._options.date_order or self.layout().date_order)

    def load(self, root: Path, entity: str, paper: bool = False) -> Recording:
        train, test = (self._series(self._files[part][entity]) for part in PARTS[:2])
        in_time = np.argsort(test.place, kind="stable")
        truth = read_label_file(self._files["test_label"][entity], test, self._label_options())[in_time]
        explained = self._path / "interpretation_label" / f"{entity}.txt"
        return Recording(
            train.values,
            test.values[test.place[in_time]],
            self.layout().channels,
            Labels(truth, read_causes(explained) if explained.exists() else ()),
            train_seconds=train.row_seconds,
            test_seconds=None if test.seconds is None else test.seconds[in_time],
        )
