"""Queries against a library: Lee and Kim's in rooms under noise, short ones, and changed ones."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from scipy.signal import fftconvolve

from tdenet.data.corpus import Corpus
from tdenet.errors import AudioError, TdenetError
from tdenet.evaluation.experiments.speed_changes import apply_change
from tdenet.evaluation.metrics import Figures, check_trials
from tdenet.fingerprint.changes import UNCHANGED, Change
from tdenet.fingerprint.identify import identify
from tdenet.fingerprint.library import Library
from tdenet.fingerprint.peaks import RATE
from tdenet.fingerprint.records import Match
from tdenet.io.atomic import StrPath
from tdenet.io.audio import AudioReader, find_audio
from tdenet.io.progress import track
from tdenet.ops.filters import resample
from tdenet.pipeline.recording import open_recording
from tdenet.settings import unknown


class Condition(NamedTuple):
    """How queries are made. Without `snr_db` they are clean."""

    seconds: int
    snr_db: int | None
    in_room: bool = True
    changed: Literal["speed", "tempo", "pitch"] | None = None

    def __str__(self) -> str:
        noise = "clean" if self.snr_db is None else f"SNR {self.snr_db} dB"
        room = "" if self.in_room else ", no room"
        changed = f", {self.changed} changed" if self.changed else ""
        return f"{self.seconds} s, {noise}{room}{changed}"


CONDITIONS = {
    # Three cells of the paper's table III.
    "noisy": (Condition(5, 6), Condition(5, 0), Condition(2, 6)),
    "short": (Condition(1, None, False), Condition(1, 15, False), Condition(1, 6)),
    "changed": (
        Condition(8, 15, False, "speed"),
        Condition(8, 15, False, "tempo"),
        Condition(8, 15, False, "pitch"),
        Condition(8, 15, True, "speed"),
    ),
}

# A change is this large, either way. Smaller ones are easier.
_LEAST_CHANGE, _MOST_CHANGE = 0.03, 0.1
# A twelfth of a semitone, or half a beat a minute at a usual tempo.
_CHANGE_TOLERANCE = 0.005
# A query's sound begins this much earlier, so that the room is already ringing.
_LEAD_S = 1
# Of a room's response, this much is used. The tail beyond it lies under any noise.
_RESPONSE_S = 3
# With this many talkers, babble has no pauses and no words.
_TALKERS = 6
# An excerpt under −60 dB of full scale is a pause, which no system could name.
_SILENT_RMS = 1e-3
# After this many silent or short excerpts in a row, the files hold no other.
_MAX_ATTEMPTS = 1000
# Three frames: well beyond the error of a right offset, and well short of a beat.
_OFFSET_TOLERANCE_S = 0.1

_Noise = Callable[[int, np.random.Generator], np.ndarray]


class Query(NamedTuple):
    """`samples` are cut from the file with this `number`, from its second `offset` on."""

    number: int
    offset: float
    change: Change
    samples: np.ndarray


class QuerySampler:
    """Cuts queries from tracks, and plays them through `rooms` under each kind of noise in turn.

    The kinds are white noise, the babble of `speech`, and each of `noises`.
    """

    def __init__(self, rooms: StrPath, speech: StrPath, noises: Sequence[StrPath]) -> None:
        self._rooms, talk = find_audio(rooms), Corpus.for_testing(speech)

        def babble(length: int, rng: np.random.Generator) -> np.ndarray:
            voices = np.concatenate([talk.excerpt(length, rng) for _ in range(_TALKERS)])
            return (voices / voices.std(1, keepdims=True)).sum(0)

        self._noises: list[_Noise] = [lambda length, rng: rng.standard_normal(length), babble]
        self._noises += [Corpus.for_testing(noise).excerpt for noise in noises]

    def draw(
        self, files: Sequence[Path], condition: Condition, rng: np.random.Generator
    ) -> Iterator[Query]:
        """Endless queries. None is silence."""
        for noise in itertools.cycle(self._noises):
            change = _random_change(condition, rng)
            # A changed query gets a lead more, since stretching may lose the end.
            seconds = condition.seconds + _LEAD_S * (change != UNCHANGED)
            number, start, sound = _audible_excerpt(files, seconds * change.speed, rng)
            sound = apply_change(sound, change)
            sound = self._in_a_room(sound, rng) if condition.in_room else sound
            first = round(_LEAD_S / change.speed * RATE)
            heard = sound[first : first + condition.seconds * RATE]
            heard = heard / heard.std()
            if condition.snr_db is not None:
                added = noise(len(heard), rng).ravel()
                heard = heard + added / added.std() * 10 ** (-condition.snr_db / 20)
            yield Query(number, start, change, heard)

    def _in_a_room(self, sound: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """With the direct sound where it was."""
        with open_recording(self._rooms[rng.integers(len(self._rooms))]) as room:
            response = room.pick([0], 1, "one is needed").read_mono(RATE, _RESPONSE_S).numpy()
        return fftconvolve(sound, response)[np.abs(response).argmax() :]


def _random_change(condition: Condition, rng: np.random.Generator) -> Change:
    if condition.changed is None:
        return UNCHANGED
    ratio = round(1 + float(rng.choice([-1, 1])) * rng.uniform(_LEAST_CHANGE, _MOST_CHANGE), 3)
    speed = 1.0 if condition.changed == "pitch" else ratio
    return Change(speed, 1.0 if condition.changed == "tempo" else ratio)


def _audible_excerpt(
    files: Sequence[Path], seconds: float, rng: np.random.Generator
) -> tuple[int, float, np.ndarray]:
    """The number of a random file, an offset in it, and its sound from `_LEAD_S` before that."""
    for _ in range(_MAX_ATTEMPTS):
        number = int(rng.integers(len(files)))
        with AudioReader(files[number]) as reader:
            latest_start = (reader.duration or 0) - seconds - _LEAD_S
            if latest_start <= 0:
                continue
            start = int(rng.uniform(0, latest_start) * reader.rate)
            samples = reader.read(start, round((seconds + _LEAD_S) * reader.rate)).mean(0)
        sound = resample(torch.from_numpy(samples), reader.rate, RATE).numpy()
        if sound[_LEAD_S * RATE :].std() > _SILENT_RMS:
            return number, start / reader.rate + _LEAD_S, sound
    raise TdenetError(f"the tracks are silent, or shorter than {seconds + _LEAD_S} s")


def evaluate_library(
    library: StrPath,
    rooms: StrPath,
    speech: StrPath,
    noises: Sequence[StrPath] = (),
    *,
    outside: StrPath | None = None,
    trials: int = 1000,
    seed: int = 0,
    queries: str = "noisy",
    outside_trials: int | None = None,
) -> list[Figures]:
    """How often queries from the library's own files are named, and those from `outside` falsely.

    A query is right if it names its track, at any offset, since music repeats itself. `queries`
    are `noisy` as in the paper, `short`, or `changed` in speed, tempo or pitch. For each condition
    there are `trials` of them, and as many from outside unless `outside_trials` is given.
    """
    outside_trials = trials if outside_trials is None else outside_trials
    for count in (trials, outside_trials):
        check_trials(count, seed)
    if queries not in CONDITIONS:
        raise TdenetError(unknown("kind of query", queries, CONDITIONS))
    opened, sampler = Library(library), QuerySampler(rooms, speech, noises)
    tracks = [known for known in opened.tracks() if known.path and known.path.is_file()]
    if not tracks:
        raise AudioError("none of its tracks' files is where it was", library)
    files = [Path(str(known.path)) for known in tracks]

    def answers(
        files: Sequence[Path], condition: Condition, count: int, *streams: int
    ) -> Iterator[tuple[Query, Match | None]]:
        rng = np.random.default_rng([seed, *streams, condition.seconds, condition.snr_db or 0])
        drawn = itertools.islice(sampler.draw(files, condition, rng), count)
        max_change = _MOST_CHANGE if condition.changed else 0
        for query in track(drawn, str(condition), count):
            yield query, identify(opened, query.samples, RATE, max_speed_change=max_change)

    records = []
    for condition in CONDITIONS[queries]:
        verdicts = [
            _verdict(query, match, tracks[query.number].id)
            for query, match in answers(files, condition, trials)
        ]
        outcomes = {key: [float(verdict[key]) for verdict in verdicts] for key in verdicts[0]}
        figures = {key: sum(values) / trials for key, values in outcomes.items()}
        if outside is not None:
            strangers = answers(find_audio(outside), condition, outside_trials, 1)
            figures["false_matches"] = sum(match is not None for _, match in strangers)
        records.append(Figures(opened.front_end, str(condition), trials, figures, outcomes))
    return records


def _verdict(query: Query, match: Match | None, track_id: int) -> dict[str, bool]:
    """Whether one answer counts towards each share."""
    right = match if match and match.track.id == track_id else None
    verdict = {
        "right_share": right is not None,
        "right_offset_share": bool(
            right and abs(right.offset - query.offset) < _OFFSET_TOLERANCE_S
        ),
        "wrong_track_share": match is not None and right is None,
    }
    if query.change != UNCHANGED:
        verdict["right_change_share"] = right is not None and np.allclose(
            (right.speed, right.pitch), query.change, rtol=0, atol=_CHANGE_TOLERANCE
        )
    return verdict
