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
from tdenet.spatial.scene import Curves, Scene

_BLOCK_S = 0.02  # Every change takes at least this long.
_FILTER_S = 0.03


class Renderer:
    """Plays `scene` through `mixer`. With `diffuse_channel`, reverberation gets a last channel."""

    def __init__(
        self, scene: Scene, rate: int, mixer: Mixer, diffuse_channel: bool = False
    ) -> None:
        self._rate, self._mixer, self._has_radiator = rate, mixer, diffuse_channel
        self._sources, self._room = [*map(Curves, scene.sources)], Curves(scene.room)
        self._lines = [DelayLine(source.most("delay_ms") * rate / 1000) for source in self._sources]
        self._predelay = DelayLine(self._room.most("predelay_ms") * rate / 1000)
        self._network = FeedbackDelayNetwork(rate, 1 if diffuse_channel else mixer.outputs)
        self._levels: dict[int, np.ndarray] = {}
        self._done = 0

    def render(self, blocks: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Take `(sources, time)` blocks of any size; yield 20 ms of the output, with its input.

        Silence follows the last block until the delays and the reverberation have died away.
        """
        length = round(_BLOCK_S * self._rate)
        framer = Framer(length, length)
        is_wet = any(source.most("diffuse") for source in self._sources)
        ringing = is_wet * (self._room.most("rt60_s") + self._room.most("predelay_ms") / 1000)
        tail = ringing + max(source.most("delay_ms") for source in self._sources) / 1000 + _FILTER_S
        silence = itertools.repeat(
            np.zeros((len(self._sources), length), "f4"), math.ceil(tail / _BLOCK_S) + 1
        )
        for block in itertools.chain(blocks, silence):
            for window in framer.push(torch.from_numpy(block)).numpy():
                yield self._process(window), window

    def _process(self, block: np.ndarray) -> np.ndarray:
        length, per_ms = block.shape[1], self._rate / 1000
        self._done += length
        time = self._done / self._rate
        mix, send = (
            np.zeros((self._mixer.outputs, length), np.float32),
            np.zeros(length, np.float32),
        )
        for number, (samples, source, line) in enumerate(
            zip(block, self._sources, self._lines, strict=True)
        ):
            gain, diffuse = 10 ** (source.at("gain_db", time) / 20), source.at("diffuse", time)
            # The direct sound falls with distance, and a room's reverberation does not.
            levels = gain * np.array(
                [[(1 - diffuse) ** 0.5 / source.at("distance_m", time)], [diffuse**0.5]], "f4"
            )
            old, self._levels[number] = self._levels.get(number, levels), levels
            direct, wet = crossfade(old, levels, length) * line(
                samples, per_ms * source.at("delay_ms", time)
            )
            mix += self._mixer.place(number, direct, _direction(source, time))
            send += wet
        send = self._predelay(send, per_ms * self._room.at("predelay_ms", time))
        reverberation = self._network(send, self._room.at("rt60_s", time))
        if self._has_radiator:
            return np.concatenate([self._mixer.finish(mix), reverberation])
        return self._mixer.finish(mix + self._mixer.envelopment * reverberation)


def _direction(source: Curves, time: float) -> np.ndarray:
    angles = torch.tensor(
        [source.at("azimuth_deg", time), source.at("elevation_deg", time)], dtype=torch.float64
    )
    return unit_vectors(*angles).numpy()
