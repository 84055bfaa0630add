"""MacDonald's experiment: short sounds from 72 azimuths around a head, under white noise."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tdenet.binaural import HrtfLocalizer, HrtfSet, render_binaural
from tdenet.binaural.localizer import Cost
from tdenet.errors import TdenetError
from tdenet.evaluation.metrics import Figures, check_trials
from tdenet.io.atomic import StrPath
from tdenet.io.audio import find_audio
from tdenet.io.progress import track
from tdenet.io.sofa import DEFAULT_HRTF
from tdenet.ops.angles import angles_deg, wrap_deg
from tdenet.pipeline.recording import open_recording

# The paper's rate, and its 72 azimuths.
RATE = 44_100
AZIMUTHS_DEG = torch.arange(-180.0, 180, 5)
_SECONDS = (0.4, 0.6)  # The range of its sounds' lengths.
# Only this much of a file is searched for its loudest stretch, so that a long one costs no more.
_SEARCHED_S = 30


@torch.no_grad()
def evaluate_hrtfs(
    sounds: StrPath,
    hrtfs: Sequence[StrPath] = (DEFAULT_HRTF,),
    *,
    listener: StrPath | None = None,
    costs: Sequence[Cost] = ("normalised", "cross-channel", "inverse"),
    snrs_db: Sequence[float] = tuple(range(40, -41, -10)),
    trials: int = 16,
    seed: int = 0,
) -> list[Figures]:
    """The mean error, the front-back reversals and the corrected error in the horizontal plane.

    Each of `hrtfs` renders `trials` sounds, and localizes them itself. With `listener`, that head
    localizes them all, as someone who is used to their bare head would hear through headgear.
    """
    check_trials(trials, seed)
    stimuli = loudest_stretches(sounds, trials, seed)
    rendering_sets = [HrtfSet(hrtf) for hrtf in hrtfs]
    assumed_set = None if listener is None else HrtfSet(listener)
    scenes = [f"SNR {snr_db:g} dB" for snr_db in snrs_db]
    records = []
    for rendering in rendering_sets:
        assumed = assumed_set or rendering
        localizers = [HrtfLocalizer(assumed, RATE, cost=cost, elevation_deg=0) for cost in costs]
        found = _estimated_azimuths(stimuli, rendering, localizers, snrs_db, seed)
        for scene, by_cost in zip(scenes, found, strict=True):
            for cost, azimuths in zip(costs, by_cost, strict=True):
                errors = azimuth_errors(azimuths, AZIMUTHS_DEG)
                records.append(
                    Figures(f"{rendering.name}, {cost}", scene, azimuths.numel(), errors)
                )
    return sorted(records, key=lambda record: scenes.index(record.scene))


def _estimated_azimuths(
    stimuli: Sequence[Tensor],
    hrtfs: HrtfSet,
    localizers: Sequence[HrtfLocalizer],
    snrs_db: Sequence[float],
    seed: int,
) -> Tensor:
    """`(snrs, localizers, stimuli, azimuths)` in degrees, for sounds rendered through `hrtfs`."""
    found = torch.zeros(len(snrs_db), len(localizers), len(stimuli), len(AZIMUTHS_DEG))
    generator = torch.Generator().manual_seed(seed)
    for trial, sound in enumerate(track(stimuli, hrtfs.name)):
        rendered = [render_binaural(sound, RATE, a, hrtf=hrtfs) for a in AZIMUTHS_DEG.tolist()]
        ears = torch.stack(rendered)
        rms = ears.square().mean((1, 2), keepdim=True).sqrt()
        noise = torch.randn(ears.shape, generator=generator) * rms
        for row, snr_db in enumerate(snrs_db):
            noisy = ears + noise * 10 ** (-snr_db / 20)
            for column, localizer in enumerate(localizers):
                azimuths, _ = angles_deg(localizer(noisy).vectors[:, 0])
                found[row, column, trial] = azimuths
    return found


def azimuth_errors(found: Tensor, truth: Tensor) -> dict[str, float]:
    """A reversal lies across the axis through the ears, and is mirrored for the corrected error."""
    truth = truth.expand_as(found)
    # As in the paper, a source on that axis is neither in front nor behind.
    is_off_axis = truth.deg2rad().cos().abs() > 1e-3
    is_reversed = is_off_axis & (found.deg2rad().cos() * truth.deg2rad().cos() < -1e-4)
    corrected = torch.where(is_reversed, 180 - found, found)
    return {
        "error_deg": float(wrap_deg(found - truth).abs().mean()),
        "reversal_share": float(is_reversed.sum() / is_off_axis.sum()),
        "corrected_error_deg": float(wrap_deg(corrected - truth).abs().mean()),
    }


def loudest_stretches(root: StrPath, count: int, seed: int) -> list[Tensor]:
    """The loudest 0.4 to 0.6 s of `count` of the files below `root`, in mono at 44.1 kHz."""
    rng, paths, stretches = np.random.default_rng(seed), find_audio(root), []
    for number in np.resize(rng.permutation(len(paths)), count):
        with open_recording(paths[number]) as recording:
            sound = recording.read_mono(RATE, _SEARCHED_S)
        if not sound.any():
            raise TdenetError("is silent", paths[number])
        length = min(round(rng.uniform(*_SECONDS) * RATE), len(sound) - 1)
        energy = sound.double().square().cumsum(0)
        start = int((energy[length:] - energy[:-length]).argmax())
        stretches.append(sound[start : start + length])
    return stretches
