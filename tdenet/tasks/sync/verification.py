"""Checking a candidate on the waveforms, since onsets also match by chance."""

from tdenet.tasks.sync.clock import Clock
from tdenet.tasks.sync.coherence import MIN_DEVIATIONS, coherent_drift
from tdenet.tasks.sync.features import RATE
from tdenet.tasks.sync.pair import Pair, Run
from tdenet.tasks.sync.search import CHUNK_S, Candidate
from tdenet.tasks.sync.tracking import Segment, track_run

_BLURRING_DRIFT = 2e-4  # A larger drift blurs its own estimate, which is then made again.
_REACH = 1024  # 64 ms: the error of the onsets, in a room too.
# Claps are too short for coherence over time. They pass by the support of their onsets and the
# correlation of their waveforms, if so many match. Different claps reach a support of 0.27, and
# different talkers, whose onsets are more alike, a correlation of 0.05.
_MIN_CLAP_SUPPORT, _MIN_CLAP_CORRELATION, _MIN_CLAPS = 0.4, 0.14, 3
_COPY_CORRELATION = 0.6  # With this, one short sound is enough.


def verified_segment(pair: Pair, candidate: Candidate) -> Segment | None:
    """The segment through a candidate's chunk, or None if the waveforms do not match there."""
    chunk = Run(candidate.time, candidate.time + CHUNK_S, Clock(candidate.offset))
    drift, deviations = coherent_drift(pair, chunk)
    is_coherent = deviations >= MIN_DEVIATIONS
    if is_coherent:
        if abs(drift) > _BLURRING_DRIFT:
            drift, _ = coherent_drift(pair, _with_drift(chunk, drift))
        chunk = _with_drift(chunk, drift)
    chunk, correlation = _at_highest_peak(pair, chunk)
    is_certain = is_coherent or abs(correlation) > _COPY_CORRELATION
    may_be_claps = (
        candidate.support > _MIN_CLAP_SUPPORT and abs(correlation) > _MIN_CLAP_CORRELATION
    )
    is_hum = deviations < -MIN_DEVIATIONS  # It matches as well at any other offset.
    if not (is_certain or (may_be_claps and not is_hum)):
        return None
    segment = track_run(pair, chunk, polarity=1 if correlation > 0 else -1)
    return segment if len(segment.windows) >= (1 if is_certain else _MIN_CLAPS) else None


def _with_drift(run: Run, drift: float) -> Run:
    middle = (run.start + run.end) / 2
    return run._replace(line=Clock.at(middle, run.line.to_reference(middle) - middle, drift))


def _at_highest_peak(pair: Pair, run: Run) -> tuple[Run, float]:
    """The run moved to the peak of its cross-correlation, and that peak's height within ±1."""
    start, length = round(run.start * RATE), round((run.end - run.start) * RATE)
    [curve] = pair.correlate(run.line, start, 1, length, _REACH)
    lag = int(curve.abs().argmax())
    line = run.line.shifted((lag - _REACH) / RATE)
    own, facing = pair.read(line, start, length)
    return run._replace(line=line), float(curve[lag] / (own.norm() * facing.norm() + 1e-20))
