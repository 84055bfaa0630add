"""A user's CSV of recordings by an array, with the directions or the position of their sources."""

from dataclasses import dataclass
from pathlib import Path

from tdenet.errors import TdenetError
from tdenet.evaluation.datasets.labels import labelled_file
from tdenet.io.geometry import Mics
from tdenet.io.tables import Row, read_table
from tdenet.ops.correlation import Band


@dataclass(frozen=True)
class ArrayClip:
    """An excerpt of one file, or of a file for each microphone, and its sources."""

    files: tuple[Path, ...]
    mics: Mics | None
    """None for the two ears of a head."""
    labels: tuple[tuple[float, ...], ...]
    """For each source, its azimuth and perhaps elevation in degrees, or x, y and perhaps z."""
    has_directions: bool = True
    start: float | None = None
    end: float | None = None
    band: Band | None = None


def read_array_labels(path: Path, mics: Mics) -> list[ArrayClip]:
    """The clips of a table. If it has both directions and positions, the directions count."""
    rows = read_table(path, [("file", "path"), ("azimuth_deg", "x", "x_m")])
    if not rows:
        raise TdenetError("has a header and no rows", path)
    has_directions = "azimuth_deg" in rows[0]
    by_excerpt: dict[tuple[Path, float, float | None], list[tuple[float, ...]]] = {}
    for row in rows:
        labels = by_excerpt.setdefault(_excerpt(row, path.parent), [])
        if labels and not has_directions:
            raise row.error("a recording can have only one position")
        labels.append(_direction(row) if has_directions else _position(row))
    return [
        ArrayClip((file,), mics, tuple(labels), has_directions, start, end)
        for (file, start, end), labels in by_excerpt.items()
    ]


def _excerpt(row: Row, folder: Path) -> tuple[Path, float, float | None]:
    file = labelled_file(row, folder)
    start = row.number("start_s") if row.get("start_s") else 0.0
    end = start + row.number("duration_s") if row.get("duration_s") else None
    if start < 0 or (end is not None and end <= start):
        raise row.error("start_s cannot be negative, and duration_s must be above 0")
    return file, start, end


def _direction(row: Row) -> tuple[float, ...]:
    azimuth = row.number("azimuth_deg")
    elevation = [row.number("elevation_deg")] if row.get("elevation_deg") else []
    if abs(azimuth) > 360 or any(abs(angle) > 90 for angle in elevation):
        raise row.error("azimuth_deg lies within ±360, and elevation_deg within ±90")
    return azimuth, *elevation


def _position(row: Row) -> tuple[float, ...]:
    x, y, z = (f"{axis}_m" if "x_m" in row else axis for axis in "xyz")
    return tuple(row.number(column) for column in ((x, y, z) if row.get(z) else (x, y)))
