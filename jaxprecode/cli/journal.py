"""Finished points of a study, kept so that the same command goes on after an interruption."""

import contextlib
import hashlib
import json
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxprecode._jax.cache_folder import cache_folder
from jaxprecode._jax.programs import code_stamp
from jaxprecode.io.formats.paths import HeldOpen, replacing, save_here_or_beside
from jaxprecode.io.tables import save_table
from jaxprecode.studies.rows import Row


class Journal:
    """It lies beside the first table, or else in the cache, and serves only the same code, problem and settings."""

    def __init__(self, tables: Sequence[Path], arrays: Any, settings: Any) -> None:
        self.tables, self.fingerprint = tables, _fingerprint(arrays, settings)
        self.rows: list[Row] = []
        self.held_open: set[Path] = set()
        folder = cache_folder()
        self.path = (
            tables[0].with_name(f".{tables[0].name}.resume")
            if tables
            else folder and folder / f"{self.fingerprint}.resume"
        )
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
            if self.path:
                self.rows = [dict(row) for row in json.loads(self.path.read_text())[self.fingerprint]]

    def add(self, row: Row) -> None:
        self.rows.append(row)
        if self.path:
            with self._going_on(self.path), replacing(self.path) as file:
                file.write(json.dumps({self.fingerprint: self.rows}).encode())
        for table in self.tables:
            with self._going_on(table):
                save_table(table, self.rows, {"complete": False})

    def finish(self, rows: Sequence[Row], summary: dict[str, Any]) -> list[Path]:
        """Write the whole tables, and return where they are."""
        summary = summary | {"complete": True}
        saved = [save_here_or_beside(table, lambda path: save_table(path, rows, summary)) for table in self.tables]
        if self.path:
            with contextlib.suppress(PermissionError):
                self.path.unlink(missing_ok=True)
        return saved

    @contextlib.contextmanager
    def _going_on(self, path: Path) -> Iterator[None]:
        try:
            yield
        except HeldOpen as error:
            if path not in self.held_open:
                self.held_open.add(path)
                warnings.warn(f"{error}. The study goes on, and tries again after each point", stacklevel=1)


def _fingerprint(arrays: Any, settings: Any) -> str:
    digest = hashlib.sha256(repr((code_stamp(), settings, jax.tree.structure(arrays))).encode())
    for leaf in jax.tree.leaves(arrays):
        digest.update(repr(np.shape(leaf)).encode() + np.ascontiguousarray(leaf).tobytes())
    return digest.hexdigest()[:24]
