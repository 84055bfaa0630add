"""A training batch from stereo that the caller has loaded."""

import numpy as np
import torch
from torch import Tensor

from tdenet.data.augment import Augmenter, margin
from tdenet.data.batches import Batch, BatchSettings
from tdenet.data.scenes import UNKNOWN_SPACING, cut_moments
from tdenet.errors import AudioError


def stereo_batch(
    samples: Tensor,
    delays: Tensor | None,
    settings: BatchSettings,
    rng: np.random.Generator,
    rate: int,
    keep_level: bool,
) -> Batch:
    """Cut and corrupt moments of each of `(scenes, 2, time)`, whose delays may be known."""
    if samples.ndim != 3 or samples.shape[1] != 2 or not len(samples):
        raise AudioError(f"expected stereo (recordings, 2, time), got {tuple(samples.shape)}")
    if not samples.isfinite().all():
        raise AudioError("the stereo holds NaN or infinite samples")
    if delays is not None and delays.shape != samples.shape[:1]:
        raise AudioError(f"expected a delay for each recording, got {tuple(delays.shape)}")
    # Two moments of one place must be different moments.
    if samples.shape[-1] < (least := 2 * (max(settings.clip_lengths) + 2 * margin(rate))):
        raise AudioError(
            f"a recording must last {least / rate:.2f} s for two clips, and these last "
            f"{samples.shape[-1] / rate:.2f} s"
        )
    padded = settings.draw_length(rng) + 2 * margin(rate)
    clips = torch.from_numpy(cut_moments(samples.detach().numpy(), settings.moments, padded, rng))
    augment = Augmenter(settings.augment, clips, int(rng.integers(1 << 62)), rate, keep_level)
    spacings = torch.full(samples.shape[:1], UNKNOWN_SPACING)
    known = torch.full_like(spacings, torch.nan) if delays is None else delays.float().cpu()
    return Batch(*augment(spacings), samples, known)
