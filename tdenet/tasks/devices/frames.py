"""Frames that the devices heard together, and each pair's delays in them."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tdenet.estimators.base import Estimator
from tdenet.heads.extremes import ExtremesHead
from tdenet.io.progress import track
from tdenet.ops.correlation import gcc
from tdenet.ops.curves import peak
from tdenet.ops.filters import advance_second
from tdenet.scores import DelayScores, check_finite, stands_out
from tdenet.tasks.devices.clocks import Clock, fine_drift
from tdenet.tasks.devices.tapes import ONSET_RATE, RATE, Tape

FRAME_S = 0.5
_RUN_FRAMES, _MAX_RUNS = 10, 60
_BATCH = 16
_CLOSE_S = 0.008


class PairDelays(NamedTuple):
    """Entry `(i, j)` tells how much later device j hears than i by the rough clocks, or is NaN."""

    times: Tensor
    """`(frames,)`: the centres, on the reference clock."""
    delays: Tensor
    """`(frames, devices, devices)`"""
    drifts: Tensor
    drift_errors: Tensor
    least: Tensor
    """The extreme delays at time zero."""
    most: Tensor


def frame_scores(estimator: Estimator, pairs: Tensor, max_delay: float) -> DelayScores:
    """Scores `(frames, lags)`, on the CPU, of `(frames, 2, time)` at 16 kHz."""
    parts = [
        estimator(batch.to(estimator.device), RATE, max_delay) for batch in pairs.split(_BATCH)
    ]
    scores = DelayScores(torch.cat([part.log_probs.cpu() for part in parts]), parts[0].step)
    check_finite(scores)
    return scores


def measure_pairs(
    tapes: Sequence[Tape], clocks: Sequence[Clock], estimator: Estimator, max_delay: float
) -> PairDelays:
    """Run `estimator` on every pair. Past five minutes, the liveliest stretches stand for all."""
    length, count = round(max(FRAME_S, 5 * max_delay) * RATE), len(tapes)
    times = _choose_times(tapes, clocks, length / RATE)
    exact = (
        torch.stack([clock.offset + (1 + clock.drift) * times for clock in clocks], dim=1) * RATE
    )
    starts = (exact - length / 2).round()
    roundings = (starts + length / 2 - exact) / RATE
    present = (starts >= 0) & (starts + length <= torch.tensor([tape.length for tape in tapes]))

    delays = torch.full((len(times), count, count), torch.nan, dtype=torch.float64)
    drifts, errors, least, most = torch.full((4, count, count), torch.nan, dtype=torch.float64)
    for a, b in track([*itertools.combinations(range(count), 2)], "Comparing devices"):
        if not len(rows := (present[:, a] & present[:, b]).nonzero()[:, 0]):
            continue
        cut = [tapes[d].read(int(starts[row, d]), length) for row in rows for d in (a, b)]
        pairs = _in_phase(torch.stack(cut).view(-1, 2, length), max_delay)
        scores = frame_scores(estimator, pairs, max_delay)
        rounding = roundings[rows, b] - roundings[rows, a]
        found = _closer_look(estimator, pairs, _peak_delays(scores)) + rounding
        is_sure = stands_out(scores)
        delays[rows[is_sure], a, b] = found[is_sure]
        drift, errors[a, b] = fine_drift(times[rows[is_sure]], found[is_sure])

        middle = times[rows].mean()
        shifts = (drift * (times[rows] - middle) - rounding) / scores.step
        still = torch.stack(
            [
                _shifted(row, round(shift))
                for row, shift in zip(scores.log_probs, shifts.tolist(), strict=True)
            ]
        )
        extremes = ExtremesHead()(DelayScores(still, scores.step))
        drifts[a, b] = drift
        least[a, b], most[a, b] = extremes.least - drift * middle, extremes.most - drift * middle
    return PairDelays(
        times,
        _filled(delays, -delays),
        _filled(drifts, -drifts),
        _filled(errors, errors),
        _filled(least, -most),
        _filled(most, -least),
    )


def _in_phase(pairs: Tensor, max_delay: float) -> Tensor:
    """`pairs`, with channel 1 turned over if its microphone is wired the other way round."""
    _, curves = gcc(pairs[:: max(len(pairs) // 24, 1)], RATE, max_delay)
    troughs, peaks = curves.aminmax(dim=-1)
    return pairs * torch.tensor([[1], [-1 if troughs.pow(4).sum() > 2 * peaks.pow(4).sum() else 1]])


def _shifted(row: Tensor, steps: int) -> Tensor:
    return row[(torch.arange(len(row)) + steps).clamp(0, len(row) - 1)]


def _peak_delays(scores: DelayScores) -> Tensor:
    return (peak(scores.log_probs).double() - scores.reach) * scores.step


def _closer_look(estimator: Estimator, pairs: Tensor, delays: Tensor) -> Tensor:
    """Estimate again with the channels lined up.

    A wide search needs long spectra, in which a reflection can pass for the direct sound.
    """
    shifts = (delays * RATE).round().long()
    return (
        _peak_delays(frame_scores(estimator, advance_second(pairs, shifts[:, None]), _CLOSE_S))
        + shifts / RATE
    )


def _filled(upper: Tensor, lower: Tensor) -> Tensor:
    return torch.where(upper.isnan(), lower.mT, upper)


def _choose_times(tapes: Sequence[Tape], clocks: Sequence[Clock], frame: float) -> Tensor:
    """Runs of adjacent frames, spread over the time in which at least two devices record."""
    begins = sorted(clock.when(0) for clock in clocks)
    ends = sorted(clock.when(tape.length / RATE) for tape, clock in zip(tapes, clocks, strict=True))
    span = ends[-2] - begins[1]
    hop = frame if span > 60 else frame / 2
    count = max(int((span - frame) / hop), 1)
    times = begins[1] + frame / 2 + 1e-3 + hop * torch.arange(count, dtype=torch.float64)
    if count <= _RUN_FRAMES * _MAX_RUNS:
        return times
    runs = times[: count // _RUN_FRAMES * _RUN_FRAMES].view(-1, _RUN_FRAMES)
    liveliness = torch.zeros(len(runs))
    for tape, clock in zip(tapes, clocks, strict=True):
        total = tape.onsets.square().mean(0).cumsum(0)
        edges = ((clock.offset + (1 + clock.drift) * runs[:, [0, -1]]) * ONSET_RATE).long()
        liveliness += total[edges.clamp(0, len(total) - 1)].diff()[:, 0].sqrt()
    strata = torch.arange(len(runs)).tensor_split(_MAX_RUNS)
    return torch.cat([runs[stratum[liveliness[stratum].argmax()]] for stratum in strata])
