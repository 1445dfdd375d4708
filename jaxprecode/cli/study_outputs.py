"""A study's outputs: checked before the work, written after each point, and reported at the end."""

import contextlib
import dataclasses
import hashlib
import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
from typer import Option

from jaxprecode._jax.cache_folder import cache_folder
from jaxprecode._jax.numerics import epsilon
from jaxprecode._jax.programs import code_stamp
from jaxprecode.cli.inputs import Input
from jaxprecode.cli.output import lost_results, progress, say
from jaxprecode.errors import InputError
from jaxprecode.io import tables
from jaxprecode.io.formats.paths import replacing, writable
from jaxprecode.io.tables import save_table
from jaxprecode.link.simulation import Link
from jaxprecode.model.problem import Problem
from jaxprecode.studies.rows import Row
from jaxprecode.text import Section


class Journal:
    """It lies beside the first table, or else in the cache, and serves only the same code, problem and settings."""

    def __init__(self, tables: Sequence[Path], arrays: Any, settings: Any) -> None:
        self.tables, self.fingerprint = tables, _fingerprint(arrays, settings)
        self.rows: list[Row] = []
        self.unwritten: set[Path] = set()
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

    def discard(self) -> None:
        if self.path:
            with contextlib.suppress(PermissionError):
                self.path.unlink(missing_ok=True)

    @contextlib.contextmanager
    def _going_on(self, path: Path) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if path not in self.unwritten:
                self.unwritten.add(path)
                warnings.warn(f"{error}. The study goes on, and tries again after each point", stacklevel=1)


def _fingerprint(arrays: Any, settings: Any) -> str:
    digest = hashlib.sha256(repr((code_stamp(), settings, jax.tree.structure(arrays))).encode())
    for leaf in jax.tree.leaves(arrays):
        digest.update(repr(np.shape(leaf)).encode() + np.ascontiguousarray(leaf).tobytes())
    return digest.hexdigest()[:24]


@dataclasses.dataclass(frozen=True)
class Outputs:
    out: Annotated[
        list[str] | None, Option("--out", metavar="FILE", help="Write the table as .csv or .json. May be repeated.")
    ] = None
    plot: Annotated[str | None, Option(metavar="FILE", help="Write the figure as .png, .pdf, .svg or .eps.")] = None


class Study:
    def __init__(self, name: str, given: Input, outputs: Outputs) -> None:
        self.name, self.given = name, given
        self.tables = [writable(path, tables.SUFFIXES) for path in outputs.out or []]
        self.plot = None
        if outputs.plot:
            from jaxprecode import plots  # Matplotlib takes long to import

            self.plot = writable(outputs.plot, plots.SUFFIXES)

    def run(
        self,
        study: Callable[..., list[Row]],
        problem: Problem,
        points: int,
        schemes: Sequence[str],
        settings: dict[str, Any],
        link: Link | None = None,
        truth: Problem | None = None,
    ) -> list[Row]:
        self.journal = Journal(self.tables, (problem, link, truth), (self.name, settings, epsilon()))
        if self.journal.rows:
            say(f"Resuming after {len(self.journal.rows)} finished points.")
        total = points * len(schemes)
        with progress(f"Running {self.name}", total, len(self.journal.rows)) as advance:

            def on_row(row: Row) -> None:
                self.journal.add(row)
                advance(_label(row), 1)

            extra = (
                {"link": link, "on_frames": lambda point, frames: advance(f"{_label(point)}: {frames} frames")}
                if link
                else {}
            )
            rows = study(done=list(self.journal.rows), on_row=on_row, **extra)
        if failed := [_label(row) for row in rows if not row["converged"]]:
            warnings.warn(f"not converged: {'; '.join(failed)}", stacklevel=1)
        return rows

    def finish(self, rows: list[Row], section: Section, **style: Any) -> None:
        summary = section.summary | {"input": self.given.notes, "complete": True}
        for table in self.tables:
            self.given.save(table, lambda path: save_table(path, rows, summary))
        if self.plot:
            from jaxprecode import plots

            figure = getattr(plots, f"plot_{self.name}")(rows, **style)
            self.given.save(self.plot, lambda path: plots.save_figure(path, figure))
        self.given.report(Section({"rows": rows}, [""]) + section)
        if not lost_results:  # otherwise the same command shows the rows again, at once
            self.journal.discard()


def _label(row: Row) -> str:
    return (
        f"{row['scheme']} at weight {row['weight_1']:g}"
        if "weight_1" in row
        else f"{row['scheme']} at {row['snr_db']:g} dB"
    )
