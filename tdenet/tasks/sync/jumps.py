"""Telling the jumps of a clock from changes of the source, and timing them.

Both make the offset step. But a jump only shifts the cross-correlation, with all of the room's
reflections in it, while a source at another place has reflections of its own.
"""

import itertools
import math
from enum import Enum, auto

import numpy as np
import torch
from torch import Tensor

from tdenet.ops.curves import peak
from tdenet.tasks.sync.clock import MIN_JUMP_S, Clock, Jump
from tdenet.tasks.sync.features import RATE
from tdenet.tasks.sync.pair import Pair, Run
from tdenet.tasks.sync.tracking import REACH_S, WINDOW, WINDOW_S, Segment

_SAME_LEVEL_S = 7e-4  # Offsets this near are of one source: a head's width, or a period of a note.
_MIN_RUN_WINDOWS = 3  # Fewer at one offset are more often a reflection, or chance.
_SIDE_S = 6.0  # Compared on each side of a step. More hears the room better, and takes longer.
_RESPONSE_REACH = 1024  # 64 ms to each side holds the early reflections.
_OVERSAMPLE = 8  # With it, the grid of lags takes under 1 % off a peak.
# Two halves of one side agree by this much more than their direct sound explains, if there are
# reflections to compare at all.
_MIN_EXCESS = 0.08
# Across a jump, this share of that excess remains: in simulated rooms mostly 0.9 or more, against
# 0.15 for another talker. Music in a dry room keeps only the lower share, since its notes change.
_KEPT_EXCESS, _PARTLY_KEPT_EXCESS = 0.8, 0.4
# The sides of a jump agree this well: in a room, and with few reflections or none. Two talkers in
# a room reach 0.5.
_MIN_AGREEMENT, _MIN_DRY_AGREEMENT = 0.55, 0.72
# There was no step if the two sides agree at least this share as well without one.
_UNCHANGED_SHARE = 0.7
# A source at another place also changes the ratio of the levels. In a room, so does another note.
_MAX_OPEN_AIR_CHANGE_DB, _MAX_ROOM_CHANGE_DB = 1.5, 3.0
_TIMING_MARGIN_S, _MAX_TIMING_S = 1.5, 20.0  # Searched beyond the runs' ends, and in all.


class _Cause(Enum):
    JUMP = auto()
    SOURCE = auto()
    EITHER = auto()
    NEITHER = auto()  # The path went over to a reflection.


def find_jumps(
    pair: Pair, path: Segment, drift: float, *, are_sources_apart: bool
) -> tuple[Jump, ...]:
    """The jumps along `path`.

    A small step with few reflections may have either cause. It is a jump unless
    `are_sources_apart` is known, or the other steps show it.
    """
    runs = split_runs(path, drift)
    steps = [(a, b, *_judge_step(pair, a, b)) for a, b in itertools.pairwise(runs)]
    has_other_source = any(cause is _Cause.SOURCE for *_, cause in steps)
    is_in_doubt = are_sources_apart or has_other_source or _returns_to_a_level(runs)
    return tuple(
        Jump(_jump_time(pair, before, after, size), size)
        for before, after, size, cause in steps
        if cause is _Cause.JUMP or (cause is _Cause.EITHER and not is_in_doubt)
    )


def levels_of(path: Segment, drift: float) -> np.ndarray:
    """The offset at time zero that each window implies."""
    return path.times + path.offsets - path.times / (1 + drift)


def split_runs(path: Segment, drift: float) -> list[Run]:
    """The stretches in which the offset, less the drift, stays at one level."""

    def split(places: np.ndarray) -> list[np.ndarray]:
        steps = np.abs(np.diff(levels[places])) > _SAME_LEVEL_S
        return np.split(places, np.flatnonzero(steps) + 1)

    levels, times = levels_of(path, drift), path.times
    lasting = [run for run in split(np.arange(len(levels))) if len(run) >= _MIN_RUN_WINDOWS]
    return [
        Run(
            float(times[run[0]] - WINDOW_S / 2),
            float(times[run[-1]] + WINDOW_S / 2),
            Clock(float(np.median(levels[run])), drift),
        )
        for run in (split(np.concatenate(lasting)) if lasting else [])
    ]


def _returns_to_a_level(runs: list[Run]) -> bool:
    """As when talkers take turns. A recorder does not make up exactly what it has dropped."""
    levels = np.sort([run.line.offset for run in runs])
    return bool((np.diff(levels) < _SAME_LEVEL_S / 2).any())


def _judge_step(pair: Pair, before: Run, after: Run) -> tuple[float, _Cause]:
    """The size in seconds of the step between two runs, and its cause."""
    sides = (
        before._replace(start=max(before.start, before.end - _SIDE_S)),
        after._replace(end=min(after.end, after.start + _SIDE_S)),
    )
    earlier, later = (_half_spectra(pair, side) for side in sides)
    shift = _best_shift(earlier.sum(0), later.sum(0))
    step = after.line.offset - before.line.offset
    size = step + shift / RATE
    later = later * torch.exp(2j * math.pi * torch.fft.rfftfreq(2 * _RESPONSE_REACH) * shift)

    within = (_excess_agreement(*earlier) + _excess_agreement(*later)) / 2
    across = _excess_agreement(earlier.sum(0), later.sum(0))
    with_step = _agreement(earlier.sum(0), later.sum(0))
    kept_excess = across / max(within, _MIN_EXCESS)
    is_same_place = kept_excess > _KEPT_EXCESS and with_step > _MIN_AGREEMENT
    if abs(step) > REACH_S:
        return size if is_same_place else step, _Cause.JUMP
    unchanged = _half_spectra(pair, sides[1]._replace(line=before.line))
    if _agreement(earlier.sum(0), unchanged.sum(0)) > _UNCHANGED_SHARE * with_step:
        return size, _Cause.NEITHER
    if abs(size) < MIN_JUMP_S:
        return size, _Cause.SOURCE
    if is_same_place:
        return size, _Cause.JUMP
    if with_step < _MIN_DRY_AGREEMENT:
        return size, _Cause.SOURCE
    has_reflections = within > _MIN_EXCESS
    if has_reflections and kept_excess < _PARTLY_KEPT_EXCESS:
        return size, _Cause.SOURCE
    max_change_db = _MAX_ROOM_CHANGE_DB if has_reflections else _MAX_OPEN_AIR_CHANGE_DB
    change_db = _level_ratio_db(pair, sides[0]) - _level_ratio_db(pair, sides[1])
    return size, _Cause.SOURCE if abs(change_db) > max_change_db else _Cause.EITHER


def _half_spectra(pair: Pair, run: Run) -> Tensor:
    """The cross-spectra `(2, bins)` of the two halves of a run, with its line at lag zero."""
    length = round((run.end - run.start) * RATE / 2)
    curves = pair.correlate(run.line, round(run.start * RATE), 2, length, _RESPONSE_REACH)
    tapered = curves[:, :-1] * torch.hann_window(2 * _RESPONSE_REACH)
    spectra = torch.fft.rfft(tapered.roll(_RESPONSE_REACH, -1))
    # The root keeps a few loud notes from standing for all frequencies.
    return spectra / (spectra.abs().sqrt() + 1e-9)


def _best_shift(earlier: Tensor, later: Tensor) -> float:
    """The samples by which the cross-correlation of `later` lies after that of `earlier`."""
    curve = torch.fft.irfft(later * earlier.conj()).roll(_RESPONSE_REACH)
    return float(peak(curve)) - _RESPONSE_REACH


def _agreement(first: Tensor, second: Tensor) -> float:
    """The mean cosine between the phases of two cross-spectra, weighted by their sizes."""
    products = first * second.conj()
    return float(products.real.sum() / (products.abs().sum() + 1e-20))


def _excess_agreement(first: Tensor, second: Tensor) -> float:
    """How much better two cross-spectra agree than their direct sound explains."""
    weights = first.abs() * second.abs()
    weights = weights / (weights.sum() + 1e-20)
    first_peak, second_peak = (_direct_peak(weights * x.sgn()) for x in (first, second))
    return _agreement(first, second) - first_peak * second_peak


def _direct_peak(spectrum: Tensor) -> float:
    """The height of a cross-spectrum's envelope near lag zero.

    A run may hold two sources, and its line then lies at neither. At lag zero alone, their direct
    sound would pass for reflections.
    """
    envelope = torch.fft.ifft(spectrum, 2 * _OVERSAMPLE * _RESPONSE_REACH, norm="forward").abs()
    reach = round(_SAME_LEVEL_S * RATE * _OVERSAMPLE)
    return float(envelope.roll(reach)[: 2 * reach + 1].max())


def _level_ratio_db(pair: Pair, run: Run) -> float:
    """The median over the windows, since the one with the step in it holds different sounds."""
    start, length = round(run.start * RATE), round((run.end - run.start) * RATE)
    own, facing = (
        samples.double().view(-1, WINDOW).std(-1) + 1e-30
        for samples in pair.read(run.line, start, length, whitened=False)
    )
    return 20 * float((own / facing).log10().median())


def _jump_time(pair: Pair, before: Run, after: Run, size: float) -> float:
    """The second up to which the earlier line fits best, and the later one from then on."""
    inserted = max(-size, 0.0)
    ends = before.end, after.start - inserted
    start = max(min(ends) - _TIMING_MARGIN_S, before.start)
    length = round(min(max(ends) + _TIMING_MARGIN_S - start, _MAX_TIMING_S) * RATE)
    earlier = _match_so_far(pair, before, start, length)
    later = _match_so_far(pair, after, start + inserted, length)
    return start + int((earlier - later).argmax()) / RATE


def _match_so_far(pair: Pair, run: Run, start: float, length: int) -> Tensor:
    """The running sum `(length,)` of the recordings' product along a run's line, made to rise."""
    own, facing = pair.read(run.line, round(start * RATE), length)
    sums = (own * facing).cumsum(0)
    return sums * sums[-1].sign()
