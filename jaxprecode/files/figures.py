"""Figure files. This needs no matplotlib import, so a path is checked at no cost."""

from typing import TYPE_CHECKING

from jaxprecode.files.paths import PathLike, replacing, writable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".pdf", ".svg", ".eps")


def save_figure(path: PathLike, figure: "Figure") -> None:
    """Write a PNG, PDF, SVG or EPS file, atomically."""
    target = writable(path, SUFFIXES)
    with replacing(target) as file:
        figure.savefig(file, format=target.suffix[1:].lower(), dpi=200)
