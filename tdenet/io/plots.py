"""Writing figures."""

from pathlib import Path

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from tdenet.errors import TdenetError
from tdenet.io.atomic import StrPath, atomic_path

MAX_PANELS = 24


def check_plot(path: StrPath, panels: int = 1) -> None:
    """Refuse a plot that could not be written, before the work for it is done."""
    if Path(path).suffix.lower()[1:] not in FigureCanvasBase.get_supported_filetypes():
        raise TdenetError(f"{path}: name the plot .png, .svg or .pdf")
    if panels > MAX_PANELS:
        raise TdenetError(f"{path}: a plot holds at most {MAX_PANELS} recordings, not {panels}")


def plain(text: str) -> str:
    """A user's text as Matplotlib must get it to draw it as it is."""
    return text.encode(errors="replace").decode().replace("$", r"\$")


def save_figure(figure: Figure, path: StrPath) -> None:
    """Write a figure atomically, in the format that its name says."""
    check_plot(path)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=120, format=Path(path).suffix.lower()[1:])
