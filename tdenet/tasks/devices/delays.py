"""Each pair's delays, in the frames that the devices heard together."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tdenet.estimators.base import Estimator
from tdenet.heads.extremes import ExtremesHead
from tdenet.io.progress import track
from tdenet.ops.curves import peak
from tdenet.ops.filters import advance_second
from tdenet.pipeline.checks import check_unaligned_pair, correct_polarity
from tdenet.pipeline.pairs import PairScorer
from tdenet.scores import DelayScores, Search, stands_out
from tdenet.tasks.devices.audio import ONSET_RATE, RATE, DeviceAudio
from tdenet.tasks.devices.clocks import Clock, fine_drift

# A frame lasts this long, or this many of the largest delays. A longer one finds fainter sounds,
# and more often holds two sources.
FRAME_S, _DELAYS_PER_FRAME = 0.5, 5
# At most five minutes are compared, which bounds the time taken. Drift needs runs of neighbours.
_RUN_FRAMES, _MAX_RUNS = 10, 60
_MAX_OVERLAPPED_S = 60  # Frames of a shorter recording overlap by half, to have enough of them.
# The second search. It is the widest that the usual 32 ms spectra allow.
_REFINED_MAX_DELAY = 0.008


class PairDelays(NamedTuple):
    """Entry `(i, j)` tells how much later device j hears than i by the coarse clocks, or is NaN."""

    times: Tensor
    """`(frames,)`: the centres, on the reference clock."""
    delays: Tensor
    """`(frames, devices, devices)`"""
    drifts: Tensor
    drift_errors: Tensor
    least: Tensor
    """The extreme delays at time zero."""
    most: Tensor
    inverted: Tensor
    """1 where the two have opposite polarity, and 0 where they have the same."""
    identical: Tensor
    """1 where the two are copies of each other."""


def measure_pairs(
    devices: Sequence[DeviceAudio], clocks: Sequence[Clock], estimator: Estimator, max_delay: float
) -> PairDelays:
    """Run `estimator` on every pair. Past five minutes, the busiest stretches stand for all."""
    length, count = round(max(FRAME_S, _DELAYS_PER_FRAME * max_delay) * RATE), len(devices)
    times = _choose_times(devices, clocks, length / RATE)
    centres = torch.stack([clock.to_device(times) for clock in clocks], dim=1) * RATE
    starts = (centres - length / 2).round()
    roundings = (starts + length / 2 - centres) / RATE
    lengths = torch.tensor([device.length for device in devices])
    is_recording = (starts >= 0) & (starts + length <= lengths)
    scorer = PairScorer(estimator, Search(RATE, max_delay))

    delays = torch.full((len(times), count, count), torch.nan, dtype=torch.float64)
    tables = torch.full((6, count, count), torch.nan, dtype=torch.float64)
    drifts, errors, least, most, inverted, identical = tables
    for a, b in track([*itertools.combinations(range(count), 2)], "Comparing devices"):
        rows = (is_recording[:, a] & is_recording[:, b]).nonzero()[:, 0]
        if not len(rows):
            continue
        waves = [devices[d].read(int(starts[row, d]), length) for row in rows for d in (a, b)]
        frames = torch.stack(waves).view(-1, 2, length)
        is_inverted, identical[a, b] = check_unaligned_pair(frames, scorer.search)
        inverted[a, b] = is_inverted
        frames = correct_polarity(frames, torch.tensor([[False, is_inverted]]))

        scores = scorer(frames)
        rounding = roundings[rows, b] - roundings[rows, a]
        found = _refined_delays(estimator, frames, _peak_delays(scores)) + rounding
        is_sure = stands_out(scores)
        delays[rows[is_sure], a, b] = found[is_sure]
        drift, errors[a, b] = fine_drift(times[rows[is_sure]], found[is_sure])
        drifts[a, b] = drift

        middle = times[rows].mean()
        extremes = ExtremesHead()(_shifted(scores, drift * (times[rows] - middle) - rounding))
        least[a, b], most[a, b] = extremes.least - drift * middle, extremes.most - drift * middle
    return PairDelays(
        times,
        _mirrored(delays, -delays),
        _mirrored(drifts, -drifts),
        _mirrored(errors, errors),
        _mirrored(least, -most),
        _mirrored(most, -least),
        _mirrored(inverted, inverted),
        identical,
    )


def _shifted(scores: DelayScores, seconds: Tensor) -> DelayScores:
    """Scores `(frames, lags)` with `seconds` `(frames,)` taken off each frame's delays."""
    lags = scores.log_probs.shape[-1]
    columns = torch.arange(lags) + (seconds / scores.step).round().long()[:, None]
    return DelayScores(scores.log_probs.gather(-1, columns.clamp(0, lags - 1)), scores.step)


def _peak_delays(scores: DelayScores) -> Tensor:
    return (peak(scores.log_probs).double() - scores.reach) * scores.step


def _refined_delays(estimator: Estimator, frames: Tensor, delays: Tensor) -> Tensor:
    """Estimate again with the channels lined up.

    A wide search needs long spectra, in which a reflection can pass for the direct sound.
    """
    shifts = (delays * RATE).round().long()
    scorer = PairScorer(estimator, Search(RATE, _REFINED_MAX_DELAY))
    return _peak_delays(scorer(advance_second(frames, shifts[:, None]))) + shifts / RATE


def _mirrored(upper: Tensor, lower: Tensor) -> Tensor:
    """The upper triangle of `upper`, with that of `lower` turned over to below the diagonal."""
    return torch.where(upper.isnan(), lower.mT, upper)


def _choose_times(devices: Sequence[DeviceAudio], clocks: Sequence[Clock], frame: float) -> Tensor:
    """Runs of adjacent frames, spread over the time in which at least two devices record."""
    timed = list(zip(devices, clocks, strict=True))
    begins = sorted(clock.to_reference(0.0) for clock in clocks)
    ends = sorted(clock.to_reference(device.length / RATE) for device, clock in timed)
    span = ends[-2] - begins[1]
    hop = frame if span > _MAX_OVERLAPPED_S else frame / 2
    count = max(int((span - frame) / hop), 1)
    first = begins[1] + frame / 2 + 1e-3  # The millisecond keeps rounding from leaving the audio.
    times = first + hop * torch.arange(count, dtype=torch.float64)
    if count <= _RUN_FRAMES * _MAX_RUNS:
        return times
    runs = times[: count // _RUN_FRAMES * _RUN_FRAMES].view(-1, _RUN_FRAMES)
    activity = torch.zeros(len(runs))
    for device, clock in timed:
        energy_so_far = device.onsets.square().mean(0).cumsum(0)
        edges = (clock.to_device(runs[:, [0, -1]]) * ONSET_RATE).long()
        activity += energy_so_far[edges.clamp(0, len(energy_so_far) - 1)].diff()[:, 0].sqrt()
    strata = torch.arange(len(runs)).tensor_split(_MAX_RUNS)
    return torch.cat([runs[stratum[activity[stratum].argmax()]] for stratum in strata])
