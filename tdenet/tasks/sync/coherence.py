"""Whether two recordings hold the very same sound, in whatever rooms they were made.

If they do, the phase of their cross-spectrum stays the same from one moment to the next, apart
from a slope that the drift adds. That holds for the reflections too, so it needs no direct sound.
Two performances of one tune, or two claps, do not pass.
"""

import math

import torch
from torch import Tensor

from tdenet.ops.curves import sample
from tdenet.tasks.sync.features import RATE
from tdenet.tasks.sync.pair import Pair, Run
from tdenet.tasks.sync.search import MAX_DRIFT

# Frames of 256 ms hold most of a room's response. In longer ones, a large drift moves the treble
# into other bins.
_SIZE, _HOP = 4096, 2048
# Frames are compared with those so many hops later. Nearer ones overlap or hold the same note, and
# farther ones another talker.
_GAPS = (3, 4, 6, 9, 13)
# Hum and held notes stay in phase at any offset. So what is left this many hops off is taken away,
# with a margin, since other sounds mask the hum more at one time than at another.
_CONTROL_HOPS, _CONTROL_WEIGHT = 7, 1.4
_DRIFT_STEP = 1e-5  # Over the longest gap, this is a quarter of a sample.
MIN_DEVIATIONS = 7.0
"""Unrelated speech or music reaches 4.5 in a chunk, and the same music in a hall mostly 10."""
_MAX_COHERENCE = 0.999  # Bounds what a bin of an exact copy counts for.


def coherent_drift(pair: Pair, run: Run) -> tuple[float, float]:
    """The drift that fits best along a run, and its deviations above chance."""
    own, facing = map(_phases, _read(pair, run, _CONTROL_HOPS * _HOP))
    # The control lies towards the middle of the reference, so that it never has less sound.
    is_late = run.line.to_reference((run.start + run.end) / 2) > pair.reference.duration / 2
    control = facing[: len(own)] if is_late else facing[-len(own) :]
    facing = facing[_CONTROL_HOPS:-_CONTROL_HOPS]
    turns = torch.stack([_phase_turns(other * own.conj()) for other in (facing, control)])

    steps = round(MAX_DRIFT / _DRIFT_STEP)
    changes = _DRIFT_STEP * torch.arange(-steps, steps + 1)
    # Padded to twice the size, the curves are smooth enough to be read between their points.
    curves = _SIZE * torch.fft.irfft(turns, 2 * _SIZE).roll(_SIZE, -1)
    lags = -2 * _HOP * torch.tensor(_GAPS)[:, None] * changes
    sums, control_sums = sample(curves, _SIZE + lags.expand(2, -1, -1)).sum(1)
    best = int(sums.argmax())
    excess = sums[best] - _CONTROL_WEIGHT * control_sums[best].clamp(min=0)
    chance = math.sqrt(_comparisons(len(own)) * turns.shape[-1])
    return run.line.drift + _polished(turns[0], float(changes[best])), float(excess) / chance


def _polished(turns: Tensor, change: float) -> float:
    """A step of Newton's method from a `change` of the drift, on `(gaps, bins)` themselves."""
    radians = 2 * math.pi * torch.fft.rfftfreq(_SIZE) * _HOP * torch.tensor(_GAPS)[:, None]
    aligned = turns * torch.polar(torch.ones(()), -radians * change)
    curvature = float((aligned.real * radians.square()).sum())
    step = float((aligned.imag * radians).sum()) / curvature if curvature > 0 else 0.0
    return change + min(max(step, -_DRIFT_STEP), _DRIFT_STEP)


def shared_information(pair: Pair, run: Run) -> float:
    """`−log(1 − coherence)` along a run, as the mean over the bins, in nats."""
    own, facing = map(_phases, _read(pair, run))
    coherence = _phase_turns(facing * own.conj()).real.sum(0) / _comparisons(len(own))
    return -float((1 - _MAX_COHERENCE * coherence).log().mean())


def _phases(samples: Tensor) -> Tensor:
    """Spectra `(frames, bins)` of unit size."""
    return torch.fft.rfft(samples.unfold(0, _SIZE, _HOP) * torch.hann_window(_SIZE)).sgn()


def _read(pair: Pair, run: Run, margin: int = 0) -> tuple[Tensor, Tensor]:
    length = max(round((run.end - run.start) * RATE), _SIZE)
    return pair.read(run.line, round(run.start * RATE), length, margin, whitened=False)


def _phase_turns(cross: Tensor) -> Tensor:
    """`(gaps, bins)`: the sums of each frame of `cross` against the one a gap before it."""
    conjugate = cross.conj().resolve_conj()
    return torch.stack([(cross[gap:] * conjugate[:-gap]).sum(0) for gap in _GAPS])


def _comparisons(frames: int) -> int:
    return max(sum(max(frames - gap, 0) for gap in _GAPS), 1)
