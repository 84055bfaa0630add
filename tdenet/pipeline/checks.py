"""Faults of a multichannel recording that no method should be blamed for."""

import torch
from torch import Tensor

from tdenet.ops.spectra import normalize
from tdenet.pipeline.cues import Cues, gather_cues
from tdenet.scores import Search

MAX_UNHEARD_SHARE = 0.9
_LOOK_SAMPLES = 1 << 15
_LOUDER = 2.0


def amplitudes(audio: Tensor) -> Tensor:
    """`(..., channels)`: the mean deviation of each channel of `(..., channels, time)`."""
    varies = audio.amax(-1) > audio.amin(-1)
    return (audio - audio.mean(-1, keepdim=True)).abs().mean(-1) * varies


class Wiring:
    """Judges a recording by its loudest stretch so far, and puts the polarity of its pieces right.

    The method that listens is deaf above `highest` hertz.
    """

    def __init__(self, search: Search, highest: float = float("inf")) -> None:
        self._search, self._highest, self._level = search, highest, 0.0
        self._signs: Tensor | float = 1.0
        self.warnings: list[str] = []
        self.ceiling = 1.0
        """The share of a confidence that the sound allows, which is low for a pure tone."""

    def __call__(self, piece: Tensor) -> Tensor:
        """Take `(channels, time)`."""
        length = min(
            max(_LOOK_SAMPLES, round(8 * self._search.max_delay * self._search.rate)),
            piece.shape[-1],
        )
        stretches = piece.unfold(-1, length, length // 2).transpose(0, 1)
        levels = amplitudes(stretches).topk(2).values[:, 1]
        if (level := float(levels.max())) > _LOUDER * self._level:
            self._level = level
            self._inspect(normalize(stretches[levels.argmax()]))
        return piece * self._signs

    def _inspect(self, channels: Tensor) -> None:
        leader = int(channels.any(-1).int().argmax())
        pairs = torch.stack([channels[leader].expand_as(channels), channels], dim=1)
        cues = Cues(gather_cues(pairs, self._search), self._search)
        inverted = cues.inverted if cues.inverted.float().mean() <= 0.5 else ~cues.inverted
        self._signs, self.ceiling = (
            1 - 2 * inverted[:, None].to(channels),
            float(cues.ceiling()[cues.heard & ~cues.identical].mean().nan_to_num(1)),
        )
        self.warnings = [
            f"channel {channel} has inverted polarity, which is allowed for"
            for channel in inverted.nonzero().flatten().tolist()
        ]
        if cues.identical.all():
            self.warnings.append("all channels are identical, so every delay is 0")
        if self.ceiling < 1:
            self.warnings.append("the sound is a pure tone, which fits several delays")
        if cues.share_above(self._highest)[leader] > MAX_UNHEARD_SHARE:
            self.warnings.append(
                f"this method is deaf above {self._highest:g} Hz, where the sound is; give its band"
            )
