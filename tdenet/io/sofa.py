"""Head-related impulse responses from SOFA files."""

from dataclasses import dataclass

import numpy as np
import sofar
from numpy.typing import NDArray

from tdenet.io.atomic import StrPath


@dataclass(frozen=True)
class HeadResponses:
    """`responses` is `(directions, 2, taps)`, left ear first; `directions` holds unit vectors."""

    responses: NDArray[np.float64]
    directions: NDArray[np.float64]
    rate: float


def read_sofa(path: StrPath) -> HeadResponses:
    """Read a SimpleFreeFieldHRIR file with spherical positions and no `Data.Delay`."""
    sofa = sofar.read_sofa(str(path), verify=False, verbose=False)
    azimuth, elevation = np.radians(np.asarray(sofa.SourcePosition)[:, :2]).T
    flat = np.cos(elevation)
    directions = np.stack([flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)], -1)
    return HeadResponses(np.asarray(sofa.Data_IR), directions, float(sofa.Data_SamplingRate))
