"""The baseline of Hon et al., section III-B: one GCC-PHAT delay for each active frame."""

import torch
from torch import Tensor

from tdenet.air import SPEED_OF_SOUND
from tdenet.data import RATE

# The paper's text has lost its values, but for a hop of 1,024 in its section on cost.
# These are the best of a sweep on other speakers.
_SIZE, _HOP = 1024, 256  # Frames of 64 ms; a delay must fit into one.
_ACTIVE_DB = 0.0  # The voice activity detector's threshold over the noise floor.
_GATE_FRAMES, _GATE_SAMPLES = 2, 2  # A delay must hold this well for so many more frames.
_QUANTILE = 0.995  # Nearer to 1 keeps a source that is seldom heard, and outliers too.

# The quietest tenth of the frames is taken for the noise floor.
_NOISE_QUANTILE = 0.1


def gated_gcc_distance(pair: Tensor, max_delay: float, size: int = _SIZE, hop: int = _HOP) -> float:
    """The distance in metres from `(2, time)` at 16 kHz; NaN if no frame passes the gates.

    Its frames have `size` samples, and start every `hop`.
    """
    frames = pair.unfold(-1, size, hop) * torch.hann_window(size)
    spectra = torch.fft.rfft(frames, 2 * size)
    power = spectra.abs().square().mean((0, 2))
    is_active = power > power.quantile(_NOISE_QUANTILE) * 10 ** (_ACTIVE_DB / 10)
    reach = min(round(max_delay * RATE), size - 1)
    curves = torch.fft.irfft((spectra[1] * spectra[0].conj()).sgn()).roll(reach, -1)
    delays = curves[is_active, : 2 * reach + 1].argmax(-1).float()  # Equations 7 and 8.
    if len(delays) <= _GATE_FRAMES:
        return torch.nan
    runs = delays.unfold(0, _GATE_FRAMES + 1, 1)
    passes_gate = ((runs - runs[:, :1]).abs() <= _GATE_SAMPLES).all(-1)
    steady = runs[passes_gate, 0]
    if not len(steady):
        return torch.nan
    least, most = steady.quantile(torch.tensor([1 - _QUANTILE, _QUANTILE]), interpolation="nearest")
    return SPEED_OF_SOUND * float(most - least) / RATE / 2
