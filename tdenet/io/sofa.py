"""Head-related impulse responses (HRIRs) from SOFA files that hold them or their spectra."""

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
from tdenet.io.hrtf_spectra import impulse_responses, response_rate

log = logging.getLogger(__name__)

DEFAULT_HRTF = "kemar"
# A grid of 2° has about 16,000 directions.
MAX_DIRECTIONS = 20_000
# Half a gigabyte in float64. The file is compressed, so its own size is no bound.
MAX_SAMPLES = 1 << 26
# Sound crosses 34 m in this time, so delays that differ by more are no measurement of a head.
_MAX_DELAY_SPREAD_S = 0.1
# Unit vectors that agree to this many decimals, 0.006°, are one direction at two distances.
_DIRECTION_DECIMALS = 4
_BUNDLED = Path(__file__).parent / "assets" / "mit_kemar.sofa"
_HDF5_SIGNATURE = b"\x89HDF"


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
        left, right = np.log(np.square(self.responses).sum(-1) + 1e-30).T
        return bool(self.directions[:, 1] @ (left - right) < 0)


def read_sofa(path: StrPath = DEFAULT_HRTF) -> Hrirs:
    """Read the two ears' impulse responses or spectra; `kemar` is the bundled MIT KEMAR.

    Of several distances, the farthest is taken. A set that looks mirrored gives a warning.
    """
    if isinstance(path, str) and path.lower() in (DEFAULT_HRTF, "default"):
        return _bundled()
    try:
        with Path(path).open("rb") as file:
            if file.read(len(_HDF5_SIGNATURE)) != _HDF5_SIGNATURE:
                raise TdenetError("is not a SOFA file")
        hrirs = _read(Path(path))
    except TdenetError as error:
        raise TdenetError(error.cause, path) from error
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise TdenetError(str(error.strerror).lower(), path) from error
    except Exception as error:  # netCDF raises many kinds of error, and so would odd shapes.
        raise TdenetError("is damaged, or holds no head-related responses", path) from error
    if hrirs.looks_mirrored():
        log.warning(
            "%s: looks mirrored, so left and right may be swapped; it is used as it is", path
        )
    return hrirs


@functools.cache
def _bundled() -> Hrirs:
    return _read(_BUNDLED)


def _read(path: Path) -> Hrirs:
    import sofar  # It is slow to import.

    with sofar.SofaStream(str(path.absolute())) as sofa, np.errstate(all="ignore"):
        responses, rate = _responses(sofa)
        count = len(responses)
        delay_samples = _values(sofa, "Data_Delay") if hasattr(sofa, "Data_Delay") else 0.0
        delays = np.broadcast_to(delay_samples / rate, (count, 2))
        sources = np.broadcast_to(_sources_from_listener(sofa), (count, 3))
        directions = _unit(sources)
    if not np.isfinite(directions).all() or np.ptp(delays) > _MAX_DELAY_SPREAD_S:
        raise TdenetError("holds impossible positions or delays")
    kept = _farthest_of_each_direction(sources)
    if len(kept) < 2 or not responses[kept].any(-1).all():
        raise TdenetError("needs at least 2 directions, each with sound in both ears")
    return Hrirs(responses[kept], delays[kept], directions[kept], rate)


def _responses(sofa: Any) -> tuple[np.ndarray, float]:
    """The impulse responses `(measurements, 2, taps)`, and their rate."""
    if hasattr(sofa, "Data_IR") and sofa.Data_IR.ndim == 3:
        _check_shape(*sofa.Data_IR.shape)
        rate = float(_values(sofa, "Data_SamplingRate")[0])
        check_rate(rate)
        return _values(sofa, "Data_IR"), rate
    if hasattr(sofa, "Data_Real") and sofa.Data_Real.ndim == 3:
        count, ears, bins = sofa.Data_Real.shape
        _check_shape(count, ears, taps=2 * bins)
        frequencies = _values(sofa, "N")
        rate = response_rate(frequencies)
        try:
            check_rate(rate)
        except TdenetError as error:
            cause = f"its frequencies, N, must be in hertz, and end at {rate / 2:g}"
            raise TdenetError(cause) from error
        spectra = _values(sofa, "Data_Real") + 1j * _values(sofa, "Data_Imag")
        return impulse_responses(spectra, frequencies), rate
    raise TdenetError(
        f"holds data of the type {sofa.GLOBAL_DataType!r:.20}; only impulse responses (FIR) and "
        "spectra (TF) by direction are read"
    )


def _check_shape(count: int, ears: int, taps: int) -> None:
    if ears != 2:
        raise TdenetError(f"has {ears} receivers, and a head has 2")
    if not (2 <= count <= MAX_DIRECTIONS and 0 < count * ears * taps <= MAX_SAMPLES):
        raise TdenetError(
            f"needs 2 to {MAX_DIRECTIONS} directions, and at most {MAX_SAMPLES} samples"
        )


def _sources_from_listener(sofa: Any) -> np.ndarray:
    """`(1 or measurements, 3)`: how far each source is ahead of, left of and above the head."""
    offsets = _points(sofa, "SourcePosition") - _points(sofa, "ListenerPosition", (0, 0, 0))
    ahead = _points(sofa, "ListenerView", (1, 0, 0))
    left = np.cross(_points(sofa, "ListenerUp", (0, 0, 1)), ahead)
    axes = np.broadcast_arrays(ahead, left, np.cross(ahead, left))
    return np.stack([(offsets * _unit(axis)).sum(-1) for axis in axes], axis=-1)


def _farthest_of_each_direction(sources: np.ndarray) -> np.ndarray:
    """The rows of `(measurements, 3)` to keep, in their order."""
    farthest_first = np.argsort(-np.linalg.norm(sources, axis=1), kind="stable")
    rounded = _unit(sources)[farthest_first].round(_DIRECTION_DECIMALS) + 0.0  # No −0.
    _, firsts = np.unique(rounded, axis=0, return_index=True)
    return np.sort(farthest_first[firsts])


def _values(sofa: Any, name: str) -> np.ndarray:
    variable, label = getattr(sofa, name), name.replace("_", ".")
    if variable.size > MAX_SAMPLES:
        raise TdenetError(f"its {label} is too large")
    values = np.atleast_1d(np.ma.filled(variable[:].astype(float), np.nan))
    if not np.isfinite(values).all():
        raise TdenetError(f"its {label} has values that are missing or not finite")
    return values


def _points(sofa: Any, name: str, default: tuple[int, int, int] | None = None) -> np.ndarray:
    """A variable of positions as Cartesian `(1 or measurements, 3)`."""
    if default and not hasattr(sofa, name):
        return np.array([default], float)
    points = _values(sofa, name).reshape(-1, 3)
    kind = f"{name}_Type" if name != "ListenerUp" else "ListenerView_Type"  # As the standard says.
    if not hasattr(sofa, kind) or str(getattr(sofa, kind)).lower() != "spherical":
        return points
    azimuth, elevation = np.radians(points[:, :2]).T
    horizontal = np.cos(elevation)
    unit = [horizontal * np.cos(azimuth), horizontal * np.sin(azimuth), np.sin(elevation)]
    return points[:, 2:] * np.stack(unit, -1)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
