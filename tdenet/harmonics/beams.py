"""The sound from each of several known directions, without the room and without the others."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from tdenet.harmonics.base import RATE, phasor

# The tuned constants were chosen by joint recall on simulated voices at three arrays.

SIZE, STEP = 256, 64
"""Of the spectra, in samples. Spectrum n is centred on sample `n * STEP`."""
# Reverberation is predicted from the spectra that lie so many steps back. Nearer ones would predict
# the voice itself, and more of them need more than a few seconds to be fitted.
_PAST_STEPS = (3, 5, 7)
_SPECTRA_A_COEFFICIENT = 5  # With fewer, a prediction fits anything, and removes the voice too.
# A spectrum's weight is the inverse of its power plus this share of the mean. Less lets the noise
# in pauses decide the filters.
_POWER_FLOOR = 0.015
# What is added to the diagonal of a covariance, as a share of it. Less gives deeper nulls, and
# cancels a source whose direction or microphones are a little off.
_PREDICTION_LOADING, _BEAM_LOADING = 1e-3, 1.5e-2
_ROUNDS = 2  # Of fitting a beam and weighting the spectra by its output. A third adds nothing.
_TINY = 1e-12  # For audio whose peak is 1.


class Beams(NamedTuple):
    """Each `(sources, time)`."""

    dry: Tensor
    """As clean as it can be made, at the cost of its level."""
    as_heard: Tensor
    """With the room, and at the level that the microphones hear."""


def separate(audio: Tensor, leads: Tensor, is_present: Tensor, top_hz: float) -> Beams:
    """Take the sources out of `(microphones, time)` at 8 kHz, up to `top_hz`.

    `leads` `(sources, microphones, spectra)` are the seconds by which each microphone hears each
    source early, and `is_present` `(sources, spectra)` says when that source may sound.
    """
    window, scale = torch.hann_window(SIZE, device=audio.device), audio.abs().amax()
    bins = math.ceil(top_hz / RATE * SIZE)
    spectra = torch.stft(
        audio / scale, SIZE, STEP, window=window, pad_mode="constant", return_complex=True
    )
    spectra = spectra[:, :bins].transpose(0, 1).contiguous()
    frequencies = torch.arange(bins, device=audio.device) * (RATE / SIZE)
    steering = phasor(2 * math.pi * frequencies[:, None, None] * leads[:, None])

    beams = _distortionless_beams(_dereverberated(spectra), steering)
    # What one source leaves in the beam of another is weaker there than in its own.
    power = _power(beams) * is_present[:, None]
    shares = power / (power.sum(0) + _TINY)
    aligned = (steering.conj() * spectra).mean(-2)

    def waveform(beam: Tensor) -> Tensor:
        whole = F.pad(beam * shares, (0, 0, 0, SIZE // 2 + 1 - bins))
        return scale * torch.istft(whole, SIZE, STEP, window=window, length=audio.shape[-1])

    return Beams(waveform(beams), waveform(aligned))


def _dereverberated(spectra: Tensor) -> Tensor:
    """Weighted prediction error: `(bins, microphones, spectra)` less what its past predicts."""
    _, microphones, length = spectra.shape
    steps = _PAST_STEPS[: length // (_SPECTRA_A_COEFFICIENT * microphones)]
    if not steps:
        return spectra
    past = torch.cat([F.pad(spectra, (step, -step)) for step in steps], dim=1)
    weighted = past * _weights(_power(spectra).mean(-2))
    covariance = _loaded(weighted @ past.mH, _PREDICTION_LOADING)
    return spectra - torch.linalg.solve(covariance, weighted @ spectra.mH).mH @ past


def _distortionless_beams(spectra: Tensor, steering: Tensor) -> Tensor:
    """`(sources, bins, spectra)`: the least weighted power that keeps each direction's sound.

    The weights favour the moments at which the source itself is quiet, so the beam spends its nulls
    on the others. `steering` is `(sources, bins, microphones, spectra)`.
    """
    power = _power(spectra).mean(-2)
    for _ in range(_ROUNDS):
        covariance = _loaded((spectra * _weights(power)) @ spectra.mH, _BEAM_LOADING)
        filters = (torch.linalg.inv(covariance) @ steering).conj()
        beams = (filters * spectra).sum(-2) / (filters * steering).real.sum(-2)
        power = _power(beams)
    return beams


def _power(spectra: Tensor) -> Tensor:
    return spectra.real.square() + spectra.imag.square()


def _weights(power: Tensor) -> Tensor:
    """`(..., 1, spectra)` from `(..., spectra)`."""
    return 1 / (power + _POWER_FLOOR * power.mean(-1, keepdim=True) + _TINY)[..., None, :]


def _loaded(covariance: Tensor, share: float) -> Tensor:
    diagonal = covariance.diagonal(dim1=-2, dim2=-1).real
    loading = share * diagonal.mean(-1, keepdim=True) + _TINY
    return covariance + loading.expand_as(diagonal).diag_embed()
