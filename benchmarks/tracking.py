"""Tracking: F1 in simulated meetings, tracks on real recordings, and training without labels."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
import typer

import tdenet
from benchmarks.common import print_table
from benchmarks.real_talkers import print_tallies, read_aira, read_multi_ssl
from tdenet.evaluation.datasets.array_labels import ArrayClip
from tdenet.evaluation.metrics import Figures
from tdenet.evaluation.tracks.compare import score_frames
from tdenet.evaluation.tracks.matching import TrackCounts
from tdenet.evaluation.tracks.simulated import read_meetings
from tdenet.heads.activity_map import ActivityMap
from tdenet.ops.angles import wrap_deg
from tdenet.tasks.tracks.results import TrackedSource, TrackFrame, TracksResult

app = typer.Typer(add_completion=False)

_KINDS = ["one", "two", "three", "walking", "fan"]
_ARRAYS = {
    "a pair, 20 cm": "pair:0.2",
    "a line of four, 15 cm": "line:4:0.05",
    "a ring of six, 9 cm": "circle:6:0.0463",
    "a square, 1 m across": "circle:4:0.5",
}
_METHODS = ["tracknet", "gcc-phat"]
_THRESHOLDS = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7)
# A track lasts if it sounds for this share of a recording.
_LASTING_SHARE = 0.1


def _meetings(speech: Path, folder: Path, count: int, mics: str = "respeaker-usb") -> Path:
    """The set is kept in `folder`, since simulating it takes longer than tracking it."""
    path = folder / f"{mics.replace(':', '-')}-{count}"
    return (
        path if path.exists() else tdenet.simulate_meetings(speech, path, mics=mics, meetings=count)
    )


def _by_kind(scores: list[Figures], method: str) -> dict[str, dict[str, float]]:
    return {score.scene: score.figures for score in scores if score.method == method}


def _cells(figures: dict[str, dict[str, float]], key: str, digits: int) -> list[str]:
    return [f"{figures[kind][key]:.{digits}f}" for kind in _KINDS]


@app.command()
def meetings(speech: Path, folder: Path, count: int = 40) -> None:
    """At a ReSpeaker."""
    scores = tdenet.evaluate_tracks(_meetings(speech, folder, count), _METHODS)
    ours, classic = (_by_kind(scores, method) for method in _METHODS)
    print_table(
        ["F1", *_KINDS],
        ([method, *_cells(_by_kind(scores, method), "f1", 3)] for method in _METHODS),
    )
    print_table(
        ["tracknet's errors", *_KINDS],
        [
            ["error of the hits (°)", *_cells(ours, "error_deg", 1)],
            ["share of the active frames missed", *_cells(ours, "missed_share", 3)],
            ["share of frames with a false source", *_cells(ours, "false_alarm_share", 3)],
            ["changes of track for each talker", *_cells(ours, "switches_per_source", 2)],
        ],
    )
    shares = [f"{100 * figures['hiss']['false_alarm_share']:.2f} %" for figures in (ours, classic)]
    print_table(["hiss alone", *_METHODS], [["frames with a source", *shares]])


@app.command()
def direction(speech: Path, folder: Path, count: int = 40, first: int = 8) -> None:
    """`direction` on the first meetings of each kind, at the threshold that suits them best."""
    recordings = [r for r in read_meetings(_meetings(speech, folder, count)) if r.group in _KINDS]
    counts: dict[float, dict[str, TrackCounts]] = defaultdict(lambda: defaultdict(TrackCounts))
    for audio, kind, truth, mics in recordings:
        if int(audio.stem) >= first:
            continue
        found = tdenet.estimate_direction(audio, mics=mics, window=0.25, hop=0.064, sources=3)
        head = ActivityMap(mics.positions)
        for threshold in _THRESHOLDS:
            frames = []
            for frame in found.frames or ():
                sources = [
                    TrackedSource(number, s.azimuth_deg, s.elevation_deg, s.confidence)
                    for number, s in enumerate(frame.sources)
                    if s.confidence > threshold
                ]
                frames.append(TrackFrame(frame.time, 0.064, tuple(sources)))
            counts[threshold][kind] += score_frames(frames, truth, head)
    figures = [{kind: c.figures() for kind, c in kinds.items()} for kinds in counts.values()]
    best = max(figures, key=lambda kinds: sum(kinds[kind]["f1"] for kind in _KINDS))
    print_table(["F1", *_KINDS], [["`direction`", *_cells(best, "f1", 2)]])


@app.command()
def arrays(speech: Path, folder: Path, count: int = 8) -> None:
    """F1 at other arrays."""

    def rows() -> Iterator[list[str]]:
        for name, mics in _ARRAYS.items():
            scores = tdenet.evaluate_tracks(_meetings(speech, folder, count, mics), _METHODS)
            for method in _METHODS:
                yield [name, method, *_cells(_by_kind(scores, method), "f1", 2)]

    print_table(["F1", "method", *_KINDS], rows())


@app.command()
def labels(
    speech: Path,
    folder: Path,
    training: Path,
    sounds: Path,
    noise: Path,
    steps: int = 1200,
    count: int = 40,
) -> None:
    """The same short run with labels and without."""
    overrides = [f"trainer.max_steps={steps}", "trainer.max_minutes=null"]
    overrides.append("trainer.calibration_batches=0")

    def rows() -> Iterator[list[str]]:
        for recipe in ("tracknet", "tracknet-label-free"):
            run = folder / f"{recipe}-{steps}"
            model = tdenet.train(
                recipe, training, run, sounds=sounds, noise=noise, overrides=overrides
            )
            scores = tdenet.evaluate_tracks(_meetings(speech, folder, count), [model])
            yield [f"`{recipe}`", *_cells(_by_kind(scores, str(model)), "f1", 2)]

    print_table([f"F1 after {steps:,} steps", *_KINDS], rows())


@app.command()
def real(triangle: Path, hall: Path, array: Path) -> None:
    """The tracks that last, against the talkers."""
    sets = {
        "AIRA, three microphones": read_aira(triangle),
        "Multi_SSL, a ReSpeaker": read_multi_ssl(array),
        "an empty hall": [
            ArrayClip((path,), hall / "mics.csv", ()) for path in sorted(hall.glob("*.flac"))
        ],
    }
    header = ["talkers", "missed", "tracks that last", "false", "short tracks"]
    print_tallies(sets, tdenet.track_sources, _METHODS, _tally, header)


def _tally(result: TracksResult, talkers: list[float]) -> list[int]:
    """A lasting track is false unless its mean is within 10° of a talker who has no other."""
    phasors = defaultdict(list)
    for frame in result.frames:
        for source in frame.sources:
            phasors[source.track].append(np.exp(1j * np.radians(source.azimuth_deg)))
    lasting = [
        np.angle(np.mean(track), deg=True)
        for track in phasors.values()
        if len(track) >= _LASTING_SHARE * len(result.frames)
    ]
    errors = wrap_deg(torch.tensor(talkers)[:, None] - torch.tensor(lasting)).abs()
    found = int((errors <= 10).any(1).sum())
    missed, false = len(talkers) - found, len(lasting) - found
    return [len(talkers), missed, len(lasting), false, len(phasors) - len(lasting)]


@app.command()
def picture(speech: Path, out: Path, seed: int = 1) -> None:
    """The README's plot. With seed 0, the walker changes track twice."""
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder) / "set"
        tdenet.simulate_meetings(speech, root, meetings=1, kinds=["walking"], seed=seed)
        [(audio, _, truth, mics)] = read_meetings(root)
        result = tdenet.track_sources(audio, mics=mics)
    azimuths = np.degrees(np.arctan2(truth.vectors[..., 1], truth.vectors[..., 0]))
    title = "Two talkers at a ReSpeaker in a simulated room. Each pauses, and one walks."
    tdenet.plot_tracks(
        {title: result}, out, truth=(truth.times, np.where(truth.active, azimuths, np.nan))
    )


if __name__ == "__main__":
    app()
