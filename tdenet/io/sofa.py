"""Head-related impulse responses from SOFA files."""

import functools
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdenet.errors import TdenetError
from tdenet.io.atomic import StrPath
from tdenet.io.audio import check_rate

log = logging.getLogger(__name__)

DEFAULT_HRTF = "kemar"
MAX_DIRECTIONS, MAX_SAMPLES = 20_000, 1 << 26
_BUNDLED = Path(__file__).parent / "assets" / "mit_kemar.sofa"
_HDF5 = b"\x89HDF"


@dataclass(frozen=True, eq=False)
class Hrirs:
    """What a head does to sound from each of `directions`, unit vectors in its own frame."""

    responses: NDArray[np.float64]
    """`(directions, 2, taps)`, the left ear first."""
    delays: NDArray[np.float64]
    """`(directions, 2)`: seconds to add to each response."""
    directions: NDArray[np.float64]
    rate: float

    def looks_mirrored(self) -> bool:
        """Whether sound from the left is louder in the right ear."""
        levels = np.log(np.square(self.responses).sum(-1) + 1e-30)
        return bool(self.directions[:, 1] @ (levels[:, 0] - levels[:, 1]) < 0)


def read_sofa(path: StrPath = DEFAULT_HRTF) -> Hrirs:
    """Read two-channel impulse responses; `kemar` is the bundled MIT KEMAR.

    Of several distances, the farthest is taken. A set that looks mirrored gives a warning.
    """
    if isinstance(path, str) and path.lower() in (DEFAULT_HRTF, "default"):
        return _bundled()
    try:
        with Path(path).open("rb") as file:
            if file.read(4) != _HDF5:
                raise TdenetError("is not a SOFA file")
        head = _read(Path(path))
    except TdenetError as error:
        raise TdenetError(f"{path}: {error}") from error
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise TdenetError(f"{path}: {str(error.strerror).lower()}") from error
    except Exception as error:  # netCDF raises many kinds of error, and so would odd shapes.
        raise TdenetError(
            f"{path}: is damaged, or holds no head-related impulse responses"
        ) from error
    if head.looks_mirrored():
        log.warning(
            "%s: looks mirrored, so left and right may be swapped; it is used as it is", path
        )
    return head


@functools.cache
def _bundled() -> Hrirs:
    return _read(_BUNDLED)


def _read(path: Path) -> Hrirs:
    import sofar  # It is slow to import.

    with sofar.SofaStream(str(path.absolute())) as sofa:
        count, ears, taps = sofa.Data_IR.shape
        if ears != 2:
            raise TdenetError(f"has {ears} receivers, and a head has 2")
        if not (2 <= count <= MAX_DIRECTIONS and 0 < count * ears * taps <= MAX_SAMPLES):
            raise TdenetError(
                f"needs 2 to {MAX_DIRECTIONS} directions, and at most {MAX_SAMPLES} samples"
            )
        responses, [rate, *_] = _values(sofa.Data_IR), _values(sofa.Data_SamplingRate)
        delays = _values(sofa.Data_Delay) if hasattr(sofa, "Data_Delay") else np.zeros((1, 2))
        offsets = _points(sofa, "SourcePosition") - _points(sofa, "ListenerPosition", (0, 0, 0))
        ahead, up = _points(sofa, "ListenerView", (1, 0, 0)), _points(sofa, "ListenerUp", (0, 0, 1))
    check_rate(rate)
    left = np.cross(up, ahead)
    axes = np.broadcast_arrays(ahead, left, np.cross(ahead, left))
    with np.errstate(all="ignore"):
        offsets = np.stack([(offsets * _unit(axis)).sum(-1) for axis in axes], axis=-1)
        directions = _unit(np.broadcast_to(offsets, (count, 3)))
    delays = np.broadcast_to(delays / rate, (count, 2))
    if (
        not all(np.isfinite(x).all() for x in (responses, directions, delays))
        or np.ptp(delays) > 0.1
    ):
        raise TdenetError("holds missing or impossible responses, positions or delays")
    farthest = np.argsort(
        -np.linalg.norm(np.broadcast_to(offsets, (count, 3)), axis=1), kind="stable"
    )
    kept = np.sort(
        farthest[np.unique(directions[farthest].round(4) + 0.0, axis=0, return_index=True)[1]]
    )
    if len(kept) < 2 or not responses[kept].any(-1).all():
        raise TdenetError("needs at least 2 directions, each with sound in both ears")
    return Hrirs(responses[kept], delays[kept], directions[kept], float(rate))


def _values(variable: Any) -> np.ndarray:
    if variable.size > MAX_SAMPLES:
        raise TdenetError("holds a variable that is too large")
    return np.atleast_1d(np.ma.filled(variable[:].astype(float), np.nan))


def _points(sofa: Any, name: str, default: tuple[int, int, int] | None = None) -> np.ndarray:
    """A variable of positions as Cartesian `(1 or measurements, 3)`."""
    if default and not hasattr(sofa, name):
        return np.array([default], float)
    points = _values(getattr(sofa, name)).reshape(-1, 3)
    kind = f"{name}_Type" if name != "ListenerUp" else "ListenerView_Type"  # As the standard says.
    if not hasattr(sofa, kind) or str(getattr(sofa, kind)).lower() != "spherical":
        return points
    azimuth, elevation = np.radians(points[:, :2]).T
    flat = np.cos(elevation)
    return points[:, 2:] * np.stack(
        [flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)], -1
    )


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
