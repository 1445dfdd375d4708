"""A study's outputs: checked before the work, written after each point, and reported at the end."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Annotated, Any

from typer import Option

from jaxprecode._jax.numerics import epsilon
from jaxprecode.cli.inputs import Input
from jaxprecode.cli.journal import Journal
from jaxprecode.cli.output import progress, say
from jaxprecode.io import figures, tables
from jaxprecode.io.formats.paths import save_here_or_beside
from jaxprecode.link.simulation import Link
from jaxprecode.model.problem import Problem
from jaxprecode.reports.text import Section
from jaxprecode.studies.rows import Row


@dataclasses.dataclass(frozen=True)
class Outputs:
    out: Annotated[
        list[str] | None, Option("--out", metavar="FILE", help="Write the table as .csv or .json. May be repeated.")
    ] = None
    plot: Annotated[str | None, Option(metavar="FILE", help="Write the figure as .png, .pdf, .svg or .eps.")] = None


class Study:
    def __init__(self, name: str, given: Input, outputs: Outputs) -> None:
        self.name, self.given = name, given
        self.tables = [path for each in outputs.out or [] if (path := given.output_path(each, tables.SUFFIXES))]
        self.plot = given.output_path(outputs.plot, figures.SUFFIXES)

    def run(
        self,
        study: Callable[..., list[Row]],
        problem: Problem,
        total: int,
        settings: dict[str, Any],
        link: Link | None = None,
    ) -> list[Row]:
        self.journal = Journal(self.tables, (problem, link), (self.name, settings, epsilon()))
        if self.journal.rows:
            say(f"Resuming after {len(self.journal.rows)} finished points.")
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

    def finish(self, rows: list[Row], section: Section) -> None:
        plot = None
        if self.plot:
            from jaxprecode import plots

            figure = getattr(plots, f"plot_{self.name}")(rows)
            plot = save_here_or_beside(self.plot, lambda path: plots.save_figure(path, figure))
        saved = self.journal.finish(rows, section.summary | {"input": self.given.notes})
        self.given.report(Section({"rows": rows}, [""]) + section, *saved, plot)


def _label(row: Row) -> str:
    return (
        f"{row['scheme']} at weight {row['weight_1']:g}"
        if "weight_1" in row
        else f"{row['scheme']} at {row['snr_db']:g} dB"
    )
