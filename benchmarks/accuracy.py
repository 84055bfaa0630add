"""The four scenes of the docs' main table, for any methods."""

from pathlib import Path

import typer

from benchmarks.common import print_table, with_interval
from tdenet import evaluate
from tdenet.estimators.loading import BASELINE_METHOD
from tdenet.evaluation.delay.compare import Score
from tdenet.evaluation.metrics import Interval

HEADER = ["method", "reverberant, MAE", "noisy, MAE", "distractor, RMSE", "measured rooms, MAE"]
SCENES = [name.split(",")[0] for name in HEADER[1:]]


def score_scenes(simulation: Path, rooms: Path, speech: Path, methods: list) -> list[list[Score]]:
    """For each scene, the scores of `methods` and then of the paper's GCC-PHAT."""
    methods = [*methods, BASELINE_METHOD]
    return [
        evaluate(simulation, methods, rt60s=[0.5]),
        evaluate(simulation, methods, rt60s=[0.1], snrs_db=[0]),
        evaluate(simulation, methods, rt60s=[0.1], snrs_db=[30], lengths=[7680], distractors=[0.5]),
        evaluate(rooms, methods, speech=speech, lengths=[2048]),
    ]


def main(simulation: Path, rooms: Path, speech: Path, methods: list[str]) -> None:
    """SIMULATION comes from `tdenet simulate SPEECH`, and ROOMS holds measured responses."""
    scenes = score_scenes(simulation, rooms, speech, methods)
    print("Clips:", ", ".join(str(scores[0].clips) for scores in scenes), end="\n\n")
    by_method = list(zip(*scenes, strict=True))
    questions = {
        "error over the paper's GCC-PHAT": lambda score: with_interval(main_error(score)[1]),
        "error (ms)": lambda score: f"{main_error(score)[0].value:.3f}",
        "gap of the confidence": lambda score: f"{score.calibration_error:.3f}",
    }
    for question, cell in questions.items():
        header = [question, *HEADER[1:]] if "error" in question else [question, *SCENES]
        print_table(header, ([row[0].method, *map(cell, row)] for row in by_method))
    shares = [
        ["mean confidence", *(f"{score.mean_confidence:.2f}" for score in by_method[0])],
        ["share within 0.1 ms", *(f"{score.within_share.value:.2f}" for score in by_method[0])],
    ]
    print_table([methods[0], *SCENES], shares)


def main_error(score: Score) -> tuple[Interval, Interval]:
    """The RMSE of a mixture or else the MAE, and its ratio to the baseline's."""
    is_mixture = score.condition.distractor > 0
    return (score.rmse_ms, score.rmse_ratio) if is_mixture else (score.mae_ms, score.mae_ratio)


if __name__ == "__main__":
    typer.run(main)
