"""Lee and Kim's experiment: queries played through rooms under noise, against a library."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from scipy.signal import fftconvolve

from tdenet.data.corpus import Corpus
from tdenet.errors import AudioError, TdenetError
from tdenet.evaluation.metrics import Figures, check_trials
from tdenet.fingerprint.identify import identify
from tdenet.fingerprint.library import Library
from tdenet.fingerprint.peaks import RATE
from tdenet.io.atomic import StrPath
from tdenet.io.audio import AudioReader, find_audio
from tdenet.io.progress import track
from tdenet.ops.filters import resample
from tdenet.pipeline.recording import open_recording

CONDITIONS = ((5, 6), (5, 0), (2, 6))
"""Seconds, and the SNR in decibels."""

_LEAD_S, _TALKERS = 1, 6
_SILENT = 1e-3
_OFFSET_TOLERANCE_S = 0.1

_Noise = Callable[[int, np.random.Generator], np.ndarray]


class Queries:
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
        self, files: Sequence[Path], seconds: float, snr_db: float, rng: np.random.Generator
    ) -> Iterator[tuple[int, float, np.ndarray]]:
        """Endless queries: the number of the file, the offset and the samples. None is silence."""
        length, misses = round(seconds * RATE), 0
        for noise in itertools.cycle(self._noises):
            while (
                cut := _cut(files[number := int(rng.integers(len(files)))], seconds, rng)
            ) is None:
                if (misses := misses + 1) > 1000:
                    raise TdenetError(
                        f"the tracks are silent, or shorter than {seconds + _LEAD_S} s"
                    )
            with open_recording(self._rooms[rng.integers(len(self._rooms))]) as room:
                response = room.pick([0], 1, "one is needed").read_mono(RATE, 3).numpy()
            heard = fftconvolve(cut[1], response)[_LEAD_S * RATE + np.abs(response).argmax() :][
                :length
            ]
            added, misses = noise(len(heard), rng).ravel(), 0
            yield number, cut[0], heard / heard.std() + added / added.std() * 10 ** (-snr_db / 20)


def _cut(path: Path, seconds: float, rng: np.random.Generator) -> tuple[float, np.ndarray] | None:
    """An offset, and the sound from a second before it, so that the room is already ringing."""
    with AudioReader(path) as reader:
        if (room := (reader.duration or 0) - seconds - _LEAD_S) <= 0:
            return None
        start = int(rng.uniform(0, room) * reader.rate)
        samples = reader.read(start, round((seconds + _LEAD_S) * reader.rate)).mean(0)
    sound = resample(torch.from_numpy(samples), reader.rate, RATE).numpy()
    return (
        (start / reader.rate + _LEAD_S, sound) if sound[_LEAD_S * RATE :].std() > _SILENT else None
    )


def evaluate_library(
    library: StrPath,
    rooms: StrPath,
    speech: StrPath,
    noises: Sequence[StrPath] = (),
    *,
    outside: StrPath | None = None,
    trials: int = 1000,
    seed: int = 0,
) -> list[Figures]:
    """How often queries from the library's own files are named, and those from `outside` falsely.

    A query is right if it names its track, at any offset, since music repeats itself.
    """
    check_trials(trials, seed)
    opened, queries, records = Library(library), Queries(rooms, speech, noises), []
    if not (tracks := [known for known in opened.tracks() if known.path and known.path.is_file()]):
        raise AudioError(f"{library}: none of its tracks' files is where it was")
    files = [Path(str(known.path)) for known in tracks]
    for seconds, snr_db in CONDITIONS:
        scene, outcomes = f"{seconds} s, SNR {snr_db} dB", []
        drawn = queries.draw(files, seconds, snr_db, np.random.default_rng([seed, seconds, snr_db]))
        for number, offset, samples in track(itertools.islice(drawn, trials), scene, trials):
            match = identify(opened, samples, RATE)
            is_right = match is not None and match.track.id == tracks[number].id
            is_placed = (
                is_right and match is not None and abs(match.offset - offset) < _OFFSET_TOLERANCE_S
            )
            outcomes.append((is_right, is_placed, match is not None and not is_right))
        figures = dict(
            zip(
                ("right_share", "right_offset_share", "wrong_track_share"),
                np.mean(outcomes, 0).tolist(),
                strict=True,
            )
        )
        if outside is not None:
            strangers = queries.draw(
                find_audio(outside),
                seconds,
                snr_db,
                np.random.default_rng([seed, 1, seconds, snr_db]),
            )
            named = (
                identify(opened, samples, RATE)
                for *_, samples in itertools.islice(strangers, trials)
            )
            figures["false_matches"] = sum(
                match is not None for match in track(named, "Outside", trials)
            )
        records.append(Figures(opened.front_end, scene, trials, figures))
    return records
