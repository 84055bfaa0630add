"""The paper's sweeps over a simulated set: its table 2, and figures 3, 4 and 10."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from tdenet.estimators.base import Estimator
from tdenet.estimators.model_file import from_bytes, to_bytes
from tdenet.evaluation.datasets.clips import Condition
from tdenet.evaluation.datasets.tde_simulation import find_splits, read_split
from tdenet.evaluation.delay.compare import Score, compare, delay_models

# The paper's usual window, in samples, and its usual number of votes.
_WINDOW, _VOTES = 1024, 128
# With a distractor it takes 0.48 s, so that it is clear which source is the louder.
_DISTRACTOR_LENGTH = 7680


@dataclass(frozen=True)
class Sweep:
    """The scores of all methods at each value of `axis`."""

    name: str
    caption: str
    axis: str
    points: dict[float, list[Score]]
    metric: str = "mae_ms"
    is_logarithmic: bool = False


def run_sweeps(
    root: Path, estimators: Mapping[str, Estimator], max_delay: float, limit: int | None
) -> Iterator[Sweep]:
    """Sweep the set in `root`, using at most `limit` of its recordings for each RT60.

    Where the paper has an RT60 of 0.1 or 0.5 s, the set's nearest stands in.
    """
    recordings = {rt60: read_split(split)[:limit] for rt60, split in find_splits(root).items()}
    dry, wet = nearest(recordings, 0.1), nearest(recordings, 0.5)

    def run(rt60: float, condition: Condition, votes: int | None = None) -> list[Score]:
        voting = {name: _with_votes(e, votes) for name, e in estimators.items()}
        return compare(
            delay_models(voting, max_delay), recordings[rt60], f"RT60 {rt60:g}", condition
        )

    points: dict[float, list[Score]]
    points = {snr: run(dry, Condition(snr_db=snr)) for snr in (-10, -5, 0, 5, 10, 20, 30)}
    yield Sweep("noise", f"RT60 {dry:g} s, 72 ms", "SNR (dB)", points)
    points = {rt60: run(rt60, Condition(snr_db=30)) for rt60 in recordings}
    yield Sweep("reverberation", "SNR 30 dB, 72 ms", "RT60 (s)", points)
    levels = (0.1, 0.3, 0.5, 0.7, 0.9)
    points = {level: run(dry, Condition(_DISTRACTOR_LENGTH, 30, level)) for level in levels}
    yield Sweep(
        "distractor", f"RT60 {dry:g} s, SNR 30 dB, 0.48 s", "relative level", points, "rmse_ms"
    )
    moderate = f"RT60 {wet:g} s, SNR 10 dB"
    points = {m: run(wet, Condition(_WINDOW + m), m) for m in (1, 32, 128, 256, 512)}
    yield Sweep("votes", f"{moderate}, windows of 64 ms", "votes", points, is_logarithmic=True)
    points = {n * _WINDOW: run(wet, Condition(n * _WINDOW + _VOTES)) for n in (1, 2, 4, 8)}
    yield Sweep("duration", moderate, "window (samples)", points, is_logarithmic=True)


def nearest(rt60s: Iterable[float], wanted: float) -> float:
    """The one of `rt60s` that is closest to `wanted`."""
    return min(rt60s, key=lambda rt60: abs(rt60 - wanted))


def _with_votes(estimator: Estimator, votes: int | None) -> Estimator:
    """A method that does not vote stays as it is, and only gets the longer clip."""
    if votes is None or "votes" not in estimator.Options.model_fields:
        return estimator
    return from_bytes(to_bytes(estimator), votes=votes).to(estimator.device)
