"""The environment engine: a diffusion engine in series with a mixer, steered by the scene."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np
import torch

from tdenet.ops.angles import unit_vectors
from tdenet.pipeline.frames import Framer
from tdenet.spatial.diffusion import FeedbackDelayNetwork
from tdenet.spatial.lines import DelayLine, crossfade
from tdenet.spatial.mixers import Mixer
from tdenet.spatial.scene import Automation, Scene

# Every change is faded over a block. A shorter fade would click, and a longer one would lag.
_BLOCK_S = 0.02
# What rings on in the mixer: the 25 ms of an HRTF, with its lead.
_MIXER_TAIL_S = 0.03


class Renderer:
    """Plays `scene` through `mixer`. With `diffuse_channel`, reverberation gets a last channel."""

    def __init__(
        self, scene: Scene, rate: int, mixer: Mixer, diffuse_channel: bool = False
    ) -> None:
        self._rate, self._mixer, self._has_diffuse_channel = rate, mixer, diffuse_channel
        self._sources, self._room = [*map(Automation, scene.sources)], Automation(scene.room)
        self._lines = [
            DelayLine(source.maximum("delay_ms") * rate / 1000) for source in self._sources
        ]
        self._predelay = DelayLine(self._room.maximum("predelay_ms") * rate / 1000)
        self._network = FeedbackDelayNetwork(rate, 1 if diffuse_channel else mixer.outputs)
        self._levels: dict[int, np.ndarray] = {}
        self._done = 0

    def render(self, blocks: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Take `(sources, time)` blocks of any size; yield 20 ms of the output, with its input.

        Silence follows the last block until the delays and the reverberation have died away.
        """
        length = round(_BLOCK_S * self._rate)
        framer = Framer(length, length)
        silent_blocks = math.ceil(self._tail_seconds() / _BLOCK_S) + 1
        silence = itertools.repeat(
            np.zeros((len(self._sources), length), np.float32), silent_blocks
        )
        for block in itertools.chain(blocks, silence):
            for window in framer.push(torch.from_numpy(block)).numpy():
                yield self._process(window), window

    def _tail_seconds(self) -> float:
        reverberation = 0.0
        if any(source.maximum("diffuse") for source in self._sources):
            reverberation = self._room.maximum("rt60_s") + self._room.maximum("predelay_ms") / 1000
        delay = max(source.maximum("delay_ms") for source in self._sources) / 1000
        return reverberation + delay + _MIXER_TAIL_S

    def _process(self, block: np.ndarray) -> np.ndarray:
        length, samples_a_ms = block.shape[1], self._rate / 1000
        self._done += length
        time = self._done / self._rate
        mix = np.zeros((self._mixer.outputs, length), np.float32)
        send = np.zeros(length, np.float32)
        for number, source in enumerate(self._sources):
            delayed = self._lines[number](block[number], samples_a_ms * source.at("delay_ms", time))
            levels = _direct_and_diffuse_gains(source, time)
            old_levels = self._levels.get(number, levels)
            self._levels[number] = levels
            direct, diffuse = crossfade(old_levels, levels, length) * delayed
            mix += self._mixer.pan(number, direct, _direction(source, time))
            send += diffuse
        send = self._predelay(send, samples_a_ms * self._room.at("predelay_ms", time))
        reverberation = self._network(send, self._room.at("rt60_s", time))
        if self._has_diffuse_channel:
            return np.concatenate([self._mixer.finish(mix), reverberation])
        return self._mixer.finish(mix + self._mixer.diffuse_gains * reverberation)


def _direct_and_diffuse_gains(source: Automation, time: float) -> np.ndarray:
    """`(2, 1)`. The direct sound falls with distance, and a room's reverberation does not."""
    gain = 10 ** (source.at("gain_db", time) / 20)
    diffuse_share = source.at("diffuse", time)
    direct = (1 - diffuse_share) ** 0.5 / source.at("distance_m", time)
    return gain * np.array([[direct], [diffuse_share**0.5]], np.float32)


def _direction(source: Automation, time: float) -> np.ndarray:
    angles = [source.at("azimuth_deg", time), source.at("elevation_deg", time)]
    return unit_vectors(*torch.tensor(angles, dtype=torch.float64)).numpy()
