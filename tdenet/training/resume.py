"""Deciding whether a folder holds a run to go on with."""

import logging
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tdenet.errors import TdenetError
from tdenet.estimators.loading import read_checkpoint
from tdenet.training.callbacks import CHECKPOINT_NAME, MODEL_NAME, RECIPE_NAME, UNFINISHED_NAME
from tdenet.training.recipe import Recipe, override_recipe
from tdenet.training.recipe_module import OWN_RECIPE

log = logging.getLogger(__name__)

# The `_family` in the first release of the recipes that have changed it, or did not exist.
_FIRST_FAMILIES = {
    "stereocrw-music": (None, "stereocrw", "spectral", "paper-walk", "copies"),
    "paper-pgcc": (None, "pgcc", None, "regression", "rooms"),
    "stereocrw-resnet": None,
}


class EarlierRun:
    """What `out` holds of a run. `checkpoint` is None if there is none."""

    def __init__(self, out: Path) -> None:
        self.out, path = out, out / CHECKPOINT_NAME
        self.checkpoint = path if path.exists() else None
        self.keeps_own_recipe = False
        """Whether an earlier release began the run, when the shipped recipes were different."""
        if not self.checkpoint:
            if (out / MODEL_NAME).exists() and not (out / UNFINISHED_NAME).exists():
                raise TdenetError(f"{out}: holds a model and no checkpoint; choose another folder")
            return
        try:
            stored = read_checkpoint(path)
        except TdenetError as error:
            raise TdenetError(f"{path}: {error}") from error
        if "tdenet_recipe" not in stored:
            raise TdenetError(
                "is of a run with no recipe; give it as init, in another folder", path
            )
        self.keeps_own_recipe = stored.get(OWN_RECIPE, True)
        self._recipe, self._audio = Recipe.parse(stored["tdenet_recipe"]), stored["tdenet_audio"]
        self._steps, self._seconds = stored["global_step"], stored["tdenet_seconds"]
        self._waited = max(state.get("wait_count", 0) for state in stored["callbacks"].values())

    def in_place_of(self, name: str, shipped: Recipe, overrides: Iterable[str]) -> Recipe:
        """The run's own recipe, if the same command began it when `shipped` was different."""
        family = _FIRST_FAMILIES.get(name, _family(shipped))
        if not self.keeps_own_recipe or family != _family(self._recipe):
            return shipped
        own = override_recipe(self._recipe.model_dump(), overrides)
        if _identity(own) == _identity(self._recipe) != _identity(shipped):
            log.warning("%s: an earlier release began this run, so it keeps its recipe", self.out)
        return own

    def check_recipe(self, recipe: Recipe) -> None:
        """Refuse to go on with a run of another recipe."""
        if not self.checkpoint:
            return
        before = _identity(self._recipe)
        if changed := [key for key, value in _identity(recipe).items() if before[key] != value]:
            raise TdenetError(
                f"{self.out}: holds a run with different {changed[0]} settings; choose another "
                f"folder, or go on with that run by giving {self.out / RECIPE_NAME} as the recipe"
            )

    def check_audio(self, fingerprints: dict[str, int]) -> None:
        """Refuse to go on with a run on other audio."""
        if self.checkpoint and fingerprints != self._audio:
            raise TdenetError(
                f"{self.out}: holds a run with different audio; choose another folder"
            )

    def is_finished(self, recipe: Recipe) -> bool:
        """Whether the run has reached one of the limits of `recipe`."""
        limits = recipe.trainer
        return bool(self.checkpoint) and (
            self._steps >= limits.max_steps
            or self._seconds >= 60 * (limits.max_minutes or float("inf"))
            or self._waited >= limits.patience
        )


def _identity(recipe: Recipe) -> dict[str, Any]:
    """All that may not change on a resume. The room count follows the time limit, which may."""
    return recipe.model_dump(exclude={"trainer": True, "data": {"rooms": {"count"}}})


def _family(recipe: Recipe) -> tuple[Any, ...]:
    """What tells shipped recipes apart in any release, since a checkpoint holds no name."""
    encoder = recipe.model.get("encoder", {})
    encoder_kind = encoder.get("kind") if isinstance(encoder, dict) else None
    kinds = recipe.model.get("kind"), encoder_kind, recipe.loss.get("kind")
    return recipe.init, *kinds, recipe.data.pairs
