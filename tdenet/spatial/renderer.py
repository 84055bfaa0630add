"""The environment engine: a diffusion engine in series with a mixer, steered by the scene."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import torch

from tdenet.ops.angles import unit_vectors
from tdenet.pipeline.frames import Framer
from tdenet.spatial.diffusion import FeedbackDelayNetwork
from tdenet.spatial.lines import DelayLine, Fader, fade_in
from tdenet.spatial.mixers import Mixer
from tdenet.spatial.scene import Automation, Scene

# Every change is faded over a block. A shorter fade would click, and a longer one would lag.
_BLOCK_S = 0.02
# Blocks rendered at once. With 16, Python's overhead adds half to the time. With more, a stream
# would wait longer for a batch than one block takes to play.
_BATCH_BLOCKS = 50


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
        sends, outputs = (1, 1) if diffuse_channel else (mixer.sends, mixer.outputs)
        max_predelay = self._room.maximum("predelay_ms") * rate / 1000
        self._predelays = [DelayLine(max_predelay) for _ in range(sends)]
        self._networks = [FeedbackDelayNetwork(rate, outputs, seed) for seed in range(sends)]
        self._faders = [Fader() for _ in self._sources]
        self._length, self._done = round(_BLOCK_S * rate), 0

    def render(self, blocks: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Take `(sources, time)` blocks of any size; yield 20 ms of the output, with its input.

        The output lasts as long as the input, or until its last sound has died away.
        """
        framer = Framer(_BATCH_BLOCKS * self._length, _BATCH_BLOCKS * self._length, lookahead=1)
        for block in self._with_tail(blocks):
            for sounds in framer.push(torch.from_numpy(block)).numpy():
                yield from self._split(self._process(sounds), sounds)
        sounds = framer.rest().numpy()
        played = self._process(sounds)
        played[:, -self._length :] *= 1 - fade_in(self._length)  # Reverberation never quite ends.
        yield from self._split(played, sounds)

    def _with_tail(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """`blocks`, and the silence that they lack for the tail and a last block to fade out in.

        The sources of a spatial file already end in such silence, and must not get it twice.
        """
        samples = sound_end = 0
        for block in blocks:
            if len(heard := np.flatnonzero(block.any(0))):
                sound_end = samples + int(heard[-1]) + 1
            samples += block.shape[1]
            yield block
        end = max(samples, sound_end + self._tail_samples() + self._length)
        missing = math.ceil(end / self._length) * self._length - samples
        for start in range(0, missing, self._rate):
            yield np.zeros((len(self._sources), min(self._rate, missing - start)), np.float32)

    def _tail_samples(self) -> int:
        reverberation = 0
        if any(source.maximum("diffuse") for source in self._sources):
            decay = math.ceil(self._room.maximum("rt60_s") * self._rate)
            reverberation = self._predelays[0].memory + decay
        return max(line.memory for line in self._lines) + reverberation + self._mixer.memory

    def _split(
        self, played: np.ndarray, sounds: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        count = sounds.shape[1] // self._length
        return zip(np.hsplit(played, count), np.hsplit(sounds, count), strict=True)

    def _process(self, sounds: np.ndarray) -> np.ndarray:
        """The channels of the file, from a whole number of blocks `(sources, time)`."""
        samples, samples_a_ms = sounds.shape[1], self._rate / 1000
        times = (self._done + np.arange(self._length, samples + 1, self._length)) / self._rate
        self._done += samples
        mix = np.zeros((self._mixer.outputs, samples), np.float32)
        sends = np.zeros((len(self._networks), samples), np.float32)
        for number, source in enumerate(self._sources):
            delays = samples_a_ms * source.at("delay_ms", times)
            delayed = self._lines[number](sounds[number], delays)
            directions = _directions(source, times)
            direct, diffuse = _direct_and_diffuse_gains(source, times)
            if not self._has_diffuse_channel:
                diffuse = diffuse * self._mixer.send_gains(directions)
            parts = self._faders[number](np.vstack([direct, diffuse]), samples) * delayed
            mix += self._mixer.pan(number, parts[0], directions)
            sends += parts[1:]
        reverberations = self._reverberate(sends, times)
        if self._has_diffuse_channel:
            return np.concatenate([self._mixer.finish(mix), *reverberations])
        return self._mixer.finish(mix + self._mixer.spread(reverberations))

    def _reverberate(self, sends: np.ndarray, times: np.ndarray) -> np.ndarray:
        """`(sends, outputs, time)` from `(sends, time)`."""
        delays = self._rate / 1000 * self._room.at("predelay_ms", times)
        rt60s = self._room.at("rt60_s", times)
        parts = zip(sends, self._predelays, self._networks, strict=True)
        return np.stack([network(line(send, delays), rt60s) for send, line, network in parts])


def _direct_and_diffuse_gains(source: Automation, times: np.ndarray) -> np.ndarray:
    """`(2, times)`. The direct sound falls with distance, and a room's reverberation does not."""
    gain = 10 ** (source.at("gain_db", times) / 20)
    diffuse_share = source.at("diffuse", times)
    direct = np.sqrt(1 - diffuse_share) / source.at("distance_m", times)
    return gain * np.stack([direct, np.sqrt(diffuse_share)])


def _directions(source: Automation, times: np.ndarray) -> np.ndarray:
    angles = np.stack([source.at("azimuth_deg", times), source.at("elevation_deg", times)])
    return unit_vectors(*torch.from_numpy(angles)).numpy()
