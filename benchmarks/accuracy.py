"""The four scenes of the docs' main table, for any methods."""

from pathlib import Path

import typer

from benchmarks.common import print_table, with_interval
from tdenet import evaluate
from tdenet.estimators.loading import BASELINE_METHOD
from tdenet.evaluation.delay.compare import Score
from tdenet.evaluation.metrics import Interval

HEADER = ["method", "reverberant, MAE", "noisy, MAE", "distractor, RMSE", "measured rooms, MAE"]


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
    print_table(HEADER, ([row[0].method, *map(_error, row)] for row in by_method))
    header = [name.split(",")[0] for name in HEADER]
    print_table(header, ([row[0].method, *map(_calibration, row)] for row in by_method))


def main_error(score: Score) -> tuple[Interval, Interval]:
    """The RMSE of a mixture or else the MAE, and its ratio to the baseline's."""
    is_mixture = score.condition.distractor > 0
    return (score.rmse_ms, score.rmse_ratio) if is_mixture else (score.mae_ms, score.mae_ratio)


def _error(score: Score) -> str:
    error, ratio = main_error(score)
    return f"{error.value:.3f} ms, {with_interval(ratio)}"


def _calibration(score: Score) -> str:
    shares = f"{score.mean_confidence:.2f} / {score.within_share.value:.2f}"
    return f"{shares} ({score.calibration_error:.3f})"


if __name__ == "__main__":
    typer.run(main)
