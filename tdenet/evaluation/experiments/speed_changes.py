"""Music played at another tempo or pitch, by SciPy and FFmpeg and so by no code of the search."""

from fractions import Fraction

import av
import numpy as np
from scipy.signal import resample_poly

from tdenet.fingerprint.changes import Change
from tdenet.fingerprint.peaks import RATE

_MAX_DENOMINATOR = 1000  # A ratio with three decimals is exact.


def apply_change(sound: np.ndarray, change: Change) -> np.ndarray:
    """`(time,)` at 16 kHz, resampled to the pitch and then stretched to the speed."""
    ratio = Fraction(change.pitch).limit_denominator(_MAX_DENOMINATOR)
    sound = resample_poly(sound, ratio.denominator, ratio.numerator)
    return sound if change.speed == change.pitch else _stretch(sound, change.speed / change.pitch)


def _stretch(sound: np.ndarray, tempo: float) -> np.ndarray:
    """By FFmpeg's atempo, which overlaps and adds pieces of the wave where they are alike."""
    graph = av.filter.Graph()
    source = graph.add_abuffer(
        sample_rate=RATE, format="flt", layout="mono", time_base=Fraction(1, RATE)
    )
    graph.link_nodes(source, graph.add("atempo", str(tempo)), graph.add("abuffersink")).configure()
    frame = av.AudioFrame.from_ndarray(sound[None].astype(np.float32), "flt", "mono")
    frame.sample_rate, frame.pts = RATE, 0
    graph.push(frame)
    graph.push(None)
    pieces = []
    while True:
        try:
            pieces.append(graph.pull().to_ndarray()[0])
        except av.EOFError:
            return np.concatenate(pieces)
