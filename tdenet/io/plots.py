"""Writing figures."""

from pathlib import Path

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from tdenet.errors import TdenetError
from tdenet.io.atomic import StrPath, atomic_path

# Each recording adds a panel, and more make a picture too tall to read.
MAX_PANELS = 24
_DPI = 120  # Sharp on a screen, in a file that is still small.


def check_plot(path: StrPath, panels: int = 1) -> None:
    """Refuse a plot that could not be written, before the work for it is done."""
    if Path(path).suffix.lower()[1:] not in FigureCanvasBase.get_supported_filetypes():
        raise TdenetError("name the plot .png, .svg or .pdf", path)
    if panels > MAX_PANELS:
        raise TdenetError(f"a plot holds at most {MAX_PANELS} recordings, not {panels}", path)


def plain(text: str) -> str:
    """A user's text as Matplotlib must get it to draw it as it is."""
    return text.encode(errors="replace").decode().replace("$", r"\$")


def save_figure(figure: Figure, path: StrPath) -> None:
    """Write a figure atomically, in the format that its name says."""
    check_plot(path)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=_DPI, format=Path(path).suffix.lower()[1:])
