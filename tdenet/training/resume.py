"""Deciding whether a folder holds a run to go on with."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

from tdenet.errors import TdenetError
from tdenet.estimators.loading import read_checkpoint
from tdenet.training.callbacks import CHECKPOINT_NAME, MODEL_NAME, UNFINISHED_NAME
from tdenet.training.recipe import Recipe

log = logging.getLogger(__name__)


class EarlierRun(NamedTuple):
    checkpoint: Path | None = None
    is_finished: bool = False


def earlier_run(out: Path, recipe: Recipe, audio: dict[str, int]) -> EarlierRun:
    """What `out` holds of this recipe on this audio. Anything else in its place is an error."""
    path = out / CHECKPOINT_NAME
    if not path.exists():
        if (out / MODEL_NAME).exists() and not (out / UNFINISHED_NAME).exists():
            raise TdenetError(f"{out}: holds a model and no checkpoint; choose another folder")
        return EarlierRun()
    try:
        checkpoint = read_checkpoint(path)
    except TdenetError as error:
        raise TdenetError(f"{path}: {error}") from error
    before = _identity(Recipe.parse(checkpoint["tdenet_recipe"]), checkpoint["tdenet_audio"])
    if changed := [key for key, value in _identity(recipe, audio).items() if before[key] != value]:
        raise TdenetError(f"{out}: holds a run with different {changed[0]}; choose another folder")

    limits = recipe.trainer
    waited = max(state.get("wait_count", 0) for state in checkpoint["callbacks"].values())
    is_finished = (
        checkpoint["global_step"] >= limits.max_steps
        or checkpoint["tdenet_seconds"] >= 60 * (limits.max_minutes or float("inf"))
        or waited >= limits.patience
    )
    log.info("%s: %s", out, "the run has already ended" if is_finished else "resuming")
    return EarlierRun(path, is_finished)


def _identity(recipe: Recipe, audio: dict[str, int]) -> dict[str, Any]:
    """All that may not change on a resume. The room count follows the time limit, which may."""
    settings = recipe.model_dump(exclude={"trainer": True, "data": {"rooms": {"count"}}})
    return {f"{key} settings": value for key, value in settings.items()} | {"audio": audio}
