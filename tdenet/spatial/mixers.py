"""The mixing engine: from a source and its direction to loudspeakers, or to two ears."""

from collections import defaultdict
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from scipy import fft
from scipy.signal import minimum_phase

from tdenet.air import SPEED_OF_SOUND
from tdenet.binaural import HrtfSet
from tdenet.errors import TdenetError
from tdenet.io.atomic import StrPath
from tdenet.io.geometry import read_positions
from tdenet.io.geometry.base import MAX_MICROPHONES
from tdenet.io.geometry.presets import preset
from tdenet.io.sofa import DEFAULT_HRTF
from tdenet.ops.angles import sphere_points, unit_vectors
from tdenet.ops.panning import Panner
from tdenet.spatial.lines import Convolver, DelayLine, Fader

LAYOUTS = "stereo, 5.1, headphones, ring:COUNT, line:COUNT:SPACING[:DISTANCE], or a CSV of x,y,z"
_ANGLES_DEG = {"stereo": (30, -30), "5.1": (30, -30, 0, 110, -110)}  # ITU-R BS.775.
_LFE_CHANNEL = 3  # In the order of WAV: L, R, C, LFE, Ls, Rs.
_LINE_DISTANCE_M = 2.0  # A usual listening distance, where the layout gives none.
# Nearer, a speaker has no direction. Farther, the layout is not in metres.
_MIN_DISTANCE_M, _MAX_DISTANCE_M = 0.01, 100
# Directions, 6° apart, over which a diffuse field is averaged.
_DIFFUSE_DIRECTIONS = 1000
# Speakers that are all in front cannot make reverberation come from all around. Spread evenly, it
# comes from their middle, and draws speech at an edge up to 8° inwards. So it leans to its source's
# side, by this share: at 1, a source at one edge would leave the other silent. Chosen as about the
# least that keeps simulated speech within 5° on a line.
_LEAN = 0.75
_EAR_GAIN = 0.5**0.5  # The two ears together get the source's power, as all speakers do.
_POWER_FLOOR = 1e-6  # 60 dB under a head's mean response, so that its logarithm is finite.
_CEPSTRUM_OVERSAMPLE = 8  # With less, the cepstrum of a steep response wraps round.


class Mixer(Protocol):
    """Keeps each source's last direction, and fades from it over a block."""

    outputs: int
    """Those that carry sources and reverberation."""
    sends: int
    """The number of separate reverberations that sources are sent to."""
    memory: int
    """The most samples by which the output outlasts the input."""

    def pan(self, source: int, sound: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """`(outputs, time)` from `(time,)`, and unit vectors `(blocks, 3)` for the blocks' ends."""

    def send_gains(self, directions: np.ndarray) -> np.ndarray:
        """`(sends, blocks)`, of total power 1, for a source at `(blocks, 3)`."""

    def spread(self, reverberations: np.ndarray) -> np.ndarray:
        """`(outputs, time)` that surround the listener, from unrelated `(sends, outputs, time)`."""

    def finish(self, mix: np.ndarray) -> np.ndarray:
        """The channels of the file, from `(outputs, time)`."""


class Loudspeakers:
    """Pans between the speakers at `positions` around the listener, at constant power.

    Nearer speakers are delayed and turned down to match the farthest.
    """

    def __init__(self, positions: np.ndarray, rate: float, has_lfe: bool = False) -> None:
        distances = np.linalg.norm(positions, axis=1)
        if not (distances.min() > _MIN_DISTANCE_M and distances.max() <= _MAX_DISTANCE_M):
            raise TdenetError("speakers must be 0.01 to 100 m from the listener, who is at 0, 0, 0")
        self.outputs, self._has_lfe = len(positions), has_lfe
        directions = positions / distances[:, None]
        self._panner = Panner(directions)
        self._is_frontal = (positions[:, 0] > 0).all()
        self._trims = distances / distances.max()
        self._delays = ((distances.max() - distances) / SPEED_OF_SOUND * rate).round(3)
        self._lines = [DelayLine(delay) for delay in self._delays]
        self.memory = max(line.memory for line in self._lines)
        self._faders: dict[int, Fader] = defaultdict(Fader)
        around = self._gains_for(sphere_points(_DIFFUSE_DIRECTIONS).numpy())
        self._send_shares = np.ones((1, self.outputs))
        if self._is_frontal and np.ptp(sides := directions[:, 1]):
            leftness = (sides - sides.min()) / np.ptp(sides)
            self._send_shares = np.stack([leftness, 1 - leftness])
        self.sends = len(self._send_shares)
        powers = np.square(around).mean(1) * ((1 - _LEAN) / 2 + _LEAN * self._send_shares)
        self._diffuse_gains = np.sqrt(powers / powers.mean(1, keepdims=True), dtype=np.float32)

    def _gains_for(self, directions: np.ndarray) -> np.ndarray:
        """`(outputs, n)` for `(n, 3)`."""
        if self._is_frontal:  # What is behind is mirrored to where there are speakers.
            directions = np.column_stack([np.abs(directions[:, 0]), directions[:, 1:]])
        speakers, shares = self._panner(directions)
        gains = np.zeros((self.outputs, len(directions)))
        np.add.at(gains, (speakers.T, np.arange(len(directions))), shares.T)
        return gains / np.linalg.norm(gains, axis=0)

    def pan(self, source: int, sound: np.ndarray, directions: np.ndarray) -> np.ndarray:
        return self._faders[source](self._gains_for(directions), len(sound)) * sound

    def send_gains(self, directions: np.ndarray) -> np.ndarray:
        return np.sqrt(self._send_shares @ np.square(self._gains_for(directions)))

    def spread(self, reverberations: np.ndarray) -> np.ndarray:
        return (self._diffuse_gains[..., None] * reverberations).sum(0)

    def finish(self, mix: np.ndarray) -> np.ndarray:
        parts = zip(mix, self._lines, self._delays[:, None], self._trims, strict=True)
        aligned = [trim * line(channel, delay) for channel, line, delay, trim in parts]
        mix = np.array(aligned, np.float32)
        return np.insert(mix, _LFE_CHANNEL, 0, axis=0) if self._has_lfe else mix


class Headphones:
    """Filters each source by a head's responses, and the reverberation by their mean."""

    outputs, sends = 2, 1

    def __init__(self, hrtfs: HrtfSet, rate: float) -> None:
        self._hrtfs, self._rate = hrtfs, rate
        taps = hrtfs.response(hrtfs.directions[0], rate).shape[-1]
        self.memory = taps - 1
        self._convolvers: dict[int, Convolver] = defaultdict(lambda: Convolver(taps))
        self._diffuse_responses = _diffuse_field_responses(hrtfs, rate, taps)[:, None, None]
        self._diffuse_convolvers = [Convolver(taps) for _ in self._diffuse_responses]

    def pan(self, source: int, sound: np.ndarray, directions: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(directions, axis=0, return_inverse=True)
        responses = _EAR_GAIN * self._hrtfs.response(distinct, self._rate)[places.ravel()]
        return self._convolvers[source](sound, responses.swapaxes(0, 1))

    def send_gains(self, directions: np.ndarray) -> np.ndarray:
        return np.ones((1, len(directions)))

    def spread(self, reverberations: np.ndarray) -> np.ndarray:
        [reverberation] = reverberations
        parts = zip(self._diffuse_convolvers, reverberation, self._diffuse_responses, strict=True)
        mid, side = (convolver(channel, response) for convolver, channel, response in parts)
        return np.concatenate([mid + side, mid - side])

    def finish(self, mix: np.ndarray) -> np.ndarray:
        return mix


def _diffuse_field_responses(hrtfs: HrtfSet, rate: float, taps: int) -> np.ndarray:
    """`(2, taps)`: filters with the mean power of `(L + R) / 2` and `(L − R) / 2` over the sphere.

    The sum and difference of two unrelated sounds, so filtered, have the spectrum and interaural
    coherence of a diffuse field at this head. Unfiltered, they would drown the direct sound
    wherever the head passes little of it, and with it the cues for front and back.
    """
    nearest = (sphere_points(_DIFFUSE_DIRECTIONS).numpy() @ hrtfs.directions.T).argmax(1)
    rows, counts = np.unique(nearest, return_counts=True)
    size = 2 * taps - 1
    left, right = hrtfs.spectra(fft.rfftfreq(size, 1 / rate), rows).swapaxes(0, 1)
    powers = np.average(np.abs([left + right, left - right]) ** 2, axis=1, weights=counts) / 4
    correlations = fft.fftshift(fft.irfft(powers + _POWER_FLOOR, size), -1)
    # Of all filters with these powers, those of minimum phase delay the reverberation the least.
    n_fft = fft.next_fast_len(_CEPSTRUM_OVERSAMPLE * size)
    return np.array([minimum_phase(each, n_fft=n_fft) for each in correlations], np.float32)


def make_mixer(layout: StrPath, rate: float, hrtf: StrPath) -> Mixer:
    """The mixer for one of `LAYOUTS`."""
    name, *fields = str(layout).lower().split(":")
    if name != "headphones" and hrtf != DEFAULT_HRTF:
        raise TdenetError("an HRTF is for the layout headphones")
    if name == "headphones" and not fields:
        return Headphones(HrtfSet(hrtf), rate)
    if name in _ANGLES_DEG and not fields:
        positions = unit_vectors(torch.tensor(_ANGLES_DEG[name]).double(), torch.zeros(1)).numpy()
        return Loudspeakers(positions, rate, has_lfe=name == "5.1")
    try:
        if name == "ring" and len(fields) == 1:
            return Loudspeakers(preset(f"circle:{fields[0]}:1"), rate)
        if name == "line" and len(fields) in (2, 3):
            ahead = float(fields[2].replace(",", ".")) if fields[2:] else _LINE_DISTANCE_M
            line = preset(f"line:{fields[0]}:{fields[1]}")
            return Loudspeakers(line + np.array([ahead, 0, 0]), rate)
    except ValueError as error:
        raise TdenetError(
            f"{layout}: needs 2 to {MAX_MICROPHONES} speakers, 0.01 to 100 m away"
        ) from error
    if not Path(layout).is_file():
        raise TdenetError(f"{layout}: is no layout; choose {LAYOUTS}")
    return Loudspeakers(read_positions(Path(layout)), rate)
