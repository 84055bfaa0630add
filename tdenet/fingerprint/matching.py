"""Which place in a library, if any, a query shows.

Hashes only give candidates, since one survives noise only if both its peaks do. Each candidate is
then verified on all the single peaks that the track has there.
"""

import math
import sqlite3
from typing import NamedTuple

from tdenet.fingerprint.candidates import Candidate, changed_candidates, unchanged_candidates
from tdenet.fingerprint.changes import UNCHANGED
from tdenet.fingerprint.peaks import FRAME_S, PHASES
from tdenet.fingerprint.query import Fingerprint
from tdenet.fingerprint.verification import Alignment, Verifier

# The answer of the first round of candidates stands if it scores this many times the threshold.
_CLEAR_FACTOR = 1.5
# A match needs this score in a library of up to so many frames, nine hours. Lower names fainter
# tracks, and unknown ones falsely. Tuned on music in simulated rooms.
_THRESHOLD, _REFERENCE_FRAMES = 3.7, 1e6
# It rises by this much for each factor of e beyond that, to 4.0 at 500 hours.
_THRESHOLD_GROWTH = 0.07
# A query of up to this length has too few onsets to be sure of that score, however clean it is.
_SHORT_HALF_FRAMES = 2.5 / FRAME_S * PHASES
# It may instead prove to be a copy, with so many nats for each unit of the threshold. The best few
# candidates are tested, if they have this share of the threshold, which a lone note does not reach.
_COPY_NATS, _COPY_CANDIDATES, _COPY_SHARE = 1.0, 3, 0.55
# A changed match needs this many times the threshold, since it is the best of far more chances.
_CHANGED_FACTOR = 1.4
# Only a candidate with this share of that is fitted, since a fit seldom gains more.
_FIT_SHARE = 0.6
# It must top an unchanged match's height by this factor, since a fit gains a little even by chance.
_CHANGED_LEAD = 1.1
# A track that has only just been heard needs only this share of the threshold: one expected place
# has far fewer chances to match by luck than the best of millions.
_HINT_SHARE = 0.6
# Another place must beat the expected one by this factor, or a scan would jump between repeats.
_HINT_LEAD = 1.3


class _Scored(NamedTuple):
    score: float
    candidate: Candidate


def best_place(
    db: sqlite3.Connection,
    query: Fingerprint,
    min_score: float,
    expected: Candidate | None,
    max_change: float,
) -> Alignment | None:
    """The place that scores best, if it reaches `min_score`. The `expected` one is preferred."""
    verifier = Verifier(db, query)
    best = _best_unchanged(db, query, verifier, min_score)
    if max_change:
        candidates = changed_candidates(db, query, max_change)
        changed = _best_changed(candidates, verifier, _CHANGED_FACTOR * min_score, max_change)
        min_height = _CHANGED_LEAD * verifier.height(best.candidate) if best else -math.inf
        if changed and verifier.height(changed.candidate) > min_height:
            best = changed
    if expected is not None:
        score = verifier.score(expected)
        is_beaten = best is not None and best.score > _HINT_LEAD * score
        if score >= _HINT_SHARE * min_score and not is_beaten:
            best = _Scored(score, expected)
            if max_change and expected.change != UNCHANGED:  # Its speed may be rough, or drift.
                best = max(best, *_scored([verifier.fit(expected, max_change)], verifier))
    return best and verifier.align(best.candidate, best.score)


def threshold(frames: float) -> float:
    """The least score of a match in a library of so many frames. More frames hold more chances."""
    return _THRESHOLD + _THRESHOLD_GROWTH * math.log(max(frames / _REFERENCE_FRAMES, 1))


def _best_unchanged(
    db: sqlite3.Connection, query: Fingerprint, verifier: Verifier, min_score: float
) -> _Scored | None:
    ranked: list[_Scored] = []
    for candidates in unchanged_candidates(db, query):
        ranked = sorted(ranked + _scored(candidates, verifier), reverse=True)
        if ranked and ranked[0].score >= _CLEAR_FACTOR * min_score:
            break
    if ranked and ranked[0].score >= min_score:
        return ranked[0]
    if len(query.salience) > _SHORT_HALF_FRAMES:
        return None
    near_misses = [near for near in ranked if near.score >= _COPY_SHARE * min_score]
    nats = {near: verifier.copy_evidence(near.candidate) for near in near_misses[:_COPY_CANDIDATES]}
    copies = [near for near in nats if nats[near] >= _COPY_NATS * min_score]
    return max(copies, key=nats.__getitem__, default=None)


def _best_changed(
    candidates: list[Candidate], verifier: Verifier, min_score: float, max_change: float
) -> _Scored | None:
    rough = max(_scored(candidates, verifier), default=None)
    if rough is None or rough.score < _FIT_SHARE * min_score:
        return None
    [fitted] = _scored([verifier.fit(rough.candidate, max_change)], verifier)
    return fitted if fitted.score >= min_score else None


def _scored(candidates: list[Candidate], verifier: Verifier) -> list[_Scored]:
    return [_Scored(verifier.score(candidate), candidate) for candidate in candidates]
