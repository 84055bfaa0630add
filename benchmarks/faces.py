"""Train `audio-visual` on voices that are paired with strangers' faces, and test it."""

import shutil
from pathlib import Path

import typer

from benchmarks.common import print_table, with_interval
from tdenet import evaluate_speakers, simulate_speakers, train
from tdenet.data import RATE
from tdenet.evaluation.metrics import TITLES
from tdenet.io.video import sample_pictures

_PICTURES, _HELD_OUT = 36, 0.2
_FIGURES = "rmse_ms", "within_share", "both_share"


def pair_up(voices: Path, faces: Path, out: Path) -> None:
    """Write a folder for each person in `train` and `test`, which share no file and no picture."""
    speakers = sorted(path for path in voices.iterdir() if path.is_dir())
    for speaker, video in zip(speakers, sorted(faces.iterdir()), strict=True):
        utterances, pictures = sorted(speaker.iterdir()), list(sample_pictures(video, _PICTURES))
        for part in ("train", "test"):
            (out / part / speaker.name).mkdir(parents=True)
        for number, path in enumerate(utterances):
            part = "test" if number % round(1 / _HELD_OUT) == 2 else "train"
            shutil.copyfile(path, out / part / speaker.name / path.name)
        for number, picture in enumerate(pictures):
            part = "test" if number >= (1 - _HELD_OUT) * len(pictures) else "train"
            picture.save(out / part / speaker.name / f"{number:02d}.jpg", quality=92)


def main(voices: Path, faces: Path, out: Path, minutes: float = 10) -> None:
    """VOICES has a folder for each speaker, and FACES as many videos. A run in OUT resumes."""
    if not (out / "train").exists():
        pair_up(voices, faces, out)
    model = train("audio-visual", out / "train", out / "run", max_minutes=minutes)
    if not (out / "set").exists():
        simulate_speakers(out / "test", out / "set")
    methods = [model, "pairnet", "gcc-phat", "paper-gcc-phat-mode"]
    rows = (
        [
            score.method.replace(str(model), "audio-visual"),
            score.length / RATE,
            *(with_interval(getattr(score, figure), 3) for figure in _FIGURES),
        ]
        for score in evaluate_speakers(out / "set", methods, lengths=[15_360, 40_800])
    )
    print_table(["method", "seconds", *(TITLES[figure] for figure in _FIGURES)], rows)


if __name__ == "__main__":
    typer.run(main)
