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
"""Seconds, and the SNR in decibels: three cells of the paper's table III."""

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
        self, files: Sequence[Path], seconds: float, snr_db: float, rng: np.random.Generator
    ) -> Iterator[tuple[int, float, np.ndarray]]:
        """Endless queries: the number of the file, the offset and the samples. None is silence."""
        for noise in itertools.cycle(self._noises):
            number, offset, sound = _audible_excerpt(files, seconds, rng)
            with open_recording(self._rooms[rng.integers(len(self._rooms))]) as room:
                channel = room.pick([0], 1, "one is needed")
                response = channel.read_mono(RATE, _RESPONSE_S).numpy()
            start = _LEAD_S * RATE + np.abs(response).argmax()
            heard = fftconvolve(sound, response)[start : start + round(seconds * RATE)]
            added = noise(len(heard), rng).ravel()
            yield number, offset, heard / heard.std() + added / added.std() * 10 ** (-snr_db / 20)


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
) -> list[Figures]:
    """How often queries from the library's own files are named, and those from `outside` falsely.

    A query is right if it names its track, at any offset, since music repeats itself.
    """
    check_trials(trials, seed)
    opened, sampler = Library(library), QuerySampler(rooms, speech, noises)
    tracks = [known for known in opened.tracks() if known.path and known.path.is_file()]
    if not tracks:
        raise AudioError("none of its tracks' files is where it was", library)
    files = [Path(str(known.path)) for known in tracks]
    records = []
    for seconds, snr_db in CONDITIONS:
        scene = f"{seconds} s, SNR {snr_db} dB"
        rng = np.random.default_rng([seed, seconds, snr_db])
        queries = itertools.islice(sampler.draw(files, seconds, snr_db, rng), trials)
        right = right_offset = wrong = 0
        for number, offset, samples in track(queries, scene, trials):
            match = identify(opened, samples, RATE)
            if match is not None and match.track.id == tracks[number].id:
                right += 1
                right_offset += bool(abs(match.offset - offset) < _OFFSET_TOLERANCE_S)
            elif match is not None:
                wrong += 1
        figures = {
            "right_share": right / trials,
            "right_offset_share": right_offset / trials,
            "wrong_track_share": wrong / trials,
        }
        if outside is not None:
            rng = np.random.default_rng([seed, 1, seconds, snr_db])
            unknown = sampler.draw(find_audio(outside), seconds, snr_db, rng)
            steps = track(itertools.islice(unknown, trials), "Outside", trials)
            matches = [identify(opened, samples, RATE) for _, _, samples in steps]
            figures["false_matches"] = sum(match is not None for match in matches)
        records.append(Figures(opened.front_end, scene, trials, figures))
    return records
