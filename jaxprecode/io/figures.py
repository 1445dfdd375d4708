"""Figure files. This needs no matplotlib import, so a path is checked at no cost."""

from typing import TYPE_CHECKING

from jaxprecode.io.formats.paths import PathLike, replacing, writable
from jaxprecode.model.checks import checks_arguments

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".pdf", ".svg", ".eps")


@checks_arguments
def save_figure(path: PathLike, figure: "Figure") -> None:
    """Write a figure, atomically.

    Args:
        path: a name that ends in `.png`, `.pdf`, `.svg` or `.eps`.
        figure: from Matplotlib.
    """
    target = writable(path, SUFFIXES)
    with replacing(target) as file:
        figure.savefig(file, format=target.suffix[1:].lower(), dpi=200)
