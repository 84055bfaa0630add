"""The environment engine: a diffusion engine in series with a mixer, steered by the scene."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np
import torch

from tdenet.ops.angles import unit_vectors
from tdenet.pipeline.frames import Framer
from tdenet.spatial.diffusion import FeedbackDelayNetwork
from tdenet.spatial.lines import DelayLine, Fader
from tdenet.spatial.mixers import Mixer
from tdenet.spatial.scene import Automation, Scene

# Every change is faded over a block. A shorter fade would click, and a longer one would lag.
_BLOCK_S = 0.02
# Blocks rendered at once. With 16, Python's overhead adds half to the time. With more, a stream
# would wait longer for a batch than one block takes to play.
_BATCH_BLOCKS = 50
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
        self._faders = [Fader() for _ in self._sources]
        self._length, self._done = round(_BLOCK_S * rate), 0

    def render(self, blocks: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Take `(sources, time)` blocks of any size; yield 20 ms of the output, with its input.

        Silence follows the last block until the delays and the reverberation have died away.
        """
        framer = Framer(_BATCH_BLOCKS * self._length, _BATCH_BLOCKS * self._length, lookahead=1)
        silent_blocks = math.ceil(self._tail_seconds() / _BLOCK_S) + 1
        silence = itertools.repeat(
            np.zeros((len(self._sources), self._length), np.float32), silent_blocks
        )
        for batch in framer.cut(map(torch.from_numpy, itertools.chain(blocks, silence))):
            if count := batch.shape[1] // self._length:
                sounds = batch[:, : count * self._length].numpy()
                played = self._process(sounds)
                yield from zip(np.hsplit(played, count), np.hsplit(sounds, count), strict=True)

    def _tail_seconds(self) -> float:
        reverberation = 0.0
        if any(source.maximum("diffuse") for source in self._sources):
            reverberation = self._room.maximum("rt60_s") + self._room.maximum("predelay_ms") / 1000
        delay = max(source.maximum("delay_ms") for source in self._sources) / 1000
        return reverberation + delay + _MIXER_TAIL_S

    def _process(self, sounds: np.ndarray) -> np.ndarray:
        """The channels of the file, from a whole number of blocks `(sources, time)`."""
        samples, samples_a_ms = sounds.shape[1], self._rate / 1000
        times = (self._done + np.arange(self._length, samples + 1, self._length)) / self._rate
        self._done += samples
        mix = np.zeros((self._mixer.outputs, samples), np.float32)
        send = np.zeros(samples, np.float32)
        for number, source in enumerate(self._sources):
            delays = samples_a_ms * source.at("delay_ms", times)
            delayed = self._lines[number](sounds[number], delays)
            gains = self._faders[number](_direct_and_diffuse_gains(source, times), samples)
            direct, diffuse = gains * delayed
            mix += self._mixer.pan(number, direct, _directions(source, times))
            send += diffuse
        send = self._predelay(send, samples_a_ms * self._room.at("predelay_ms", times))
        reverberation = self._network(send, self._room.at("rt60_s", times))
        if self._has_diffuse_channel:
            return np.concatenate([self._mixer.finish(mix), reverberation])
        return self._mixer.finish(mix + self._mixer.spread(reverberation))


def _direct_and_diffuse_gains(source: Automation, times: np.ndarray) -> np.ndarray:
    """`(2, times)`. The direct sound falls with distance, and a room's reverberation does not."""
    gain = 10 ** (source.at("gain_db", times) / 20)
    diffuse_share = source.at("diffuse", times)
    direct = np.sqrt(1 - diffuse_share) / source.at("distance_m", times)
    return gain * np.stack([direct, np.sqrt(diffuse_share)])


def _directions(source: Automation, times: np.ndarray) -> np.ndarray:
    angles = np.stack([source.at("azimuth_deg", times), source.at("elevation_deg", times)])
    return unit_vectors(*torch.from_numpy(angles)).numpy()
