"""Recipes: YAML files that say what to train, on what, and for how long."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

import tdenet
from tdenet.data.batches import BatchSettings
from tdenet.data.people import PeopleSettings
from tdenet.errors import RecipeError, TdenetError
from tdenet.io.atomic import StrPath
from tdenet.io.text import parse_yaml, read_yaml
from tdenet.settings import Settings, unknown
from tdenet.training.signals import WARNING_SIGNALS, WarningSignal

_PACKAGE = Path(tdenet.__file__).parent
# A wheel holds the recipes inside the package, and a checkout beside it.
_SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

_NO_EPOCHS = {"trainer": {"epochs": None}}
_Decay = Annotated[float, Field(ge=0, lt=1)]


class OptimizerSettings(Settings):
    """AdamW, with a short warm-up and then cosine decay."""

    lr: float = Field(default=3e-3, gt=0)
    """The learning rate at its peak."""
    weight_decay: float = Field(default=0.02, ge=0)
    """Decoupled, as in AdamW."""
    warmup: float = Field(default=0.02, ge=0, lt=1)
    """The share of the run in which the learning rate rises."""
    betas: tuple[_Decay, _Decay] = (0.9, 0.98)
    """AdamW's decay rates."""
    clip_norm: float | None = Field(default=2.0, gt=0)
    """The largest norm of the gradient, or `null` for no clipping."""
    muon: bool = False
    """Step the weight matrices by Muon, which learns more from a short run."""


class TrainerSettings(Settings):
    """When to stop and where to run. The schedule ends with the steps or the minutes."""

    max_steps: int = Field(default=10_000, gt=0)
    """Steps of the optimiser."""
    epochs: float | None = Field(default=None, gt=0)
    """If set, it decides `max_steps`. An epoch is one clip for each training file. An override
    of `max_steps`, or a recipe that extends this one and gives only that, wins."""
    max_minutes: float | None = Field(default=None, gt=0)
    """Of training, over all resumes."""
    validate_every: int = Field(default=500, gt=0)
    """Steps between two validations, each of which writes the checkpoint."""
    validation_batches: int = Field(default=40, gt=0)
    """For the loss. Each also adds up to 24 clips with known delays, for the delay error."""
    patience: int = Field(default=10, gt=0)
    """Validations without a better loss before the run stops early."""
    calibration_batches: int = Field(default=300, ge=0)
    """For fitting the confidence at the end; 0 leaves that out."""
    accelerator: str = "auto"
    """Lightning's name, such as `cpu` or `gpu`."""
    devices: int = Field(default=1, gt=0, le=1024)
    """Processes on each node. More than one in all runs DDP, and each draws its own batches."""
    nodes: int = Field(default=1, gt=0)
    """Machines."""
    accumulate: int = Field(default=1, gt=0)
    """Batches on each device that make one step."""
    precision: Literal["auto", "32-true", "bf16-mixed", "16-mixed"] = "32-true"
    """`auto` is `bf16-mixed` where the hardware computes in bfloat16, and `32-true` elsewhere."""
    workers: int = Field(default=0, ge=0, le=256)
    """Processes that make batches for each device."""
    warning_signals: tuple[WarningSignal, ...] = WARNING_SIGNALS
    """Those that stop the run as SIGTERM does, such as the one in SLURM's `--signal`."""
    logger: Literal["csv", "wandb"] = "csv"
    """`csv`, or `wandb` for Weights & Biases as well."""
    wandb_project: str = "tdenet"
    """The project that a run is logged to."""


class Recipe(Settings):
    """Everything that decides a run but its audio."""

    seed: int = Field(default=0, ge=0, lt=1 << 31)
    """Of the first weights and of the batches."""
    init: str | None = None
    """A method to fine-tune, in place of a new `model`."""
    model: dict[str, Any] = Field(default_factory=dict)
    """The network: its `kind`, and that kind's keys."""
    loss: dict[str, Any]
    """The objective: its `kind`, and that kind's keys."""
    corpus: str | None = None
    """The reader of the `--data` folders, such as `timit`. Files that it does not know are left
    out. By default, each file goes to the first reader that knows its path."""
    data: BatchSettings = BatchSettings()
    people: PeopleSettings = PeopleSettings()
    face_weights: str = "vggface2"
    """For a new FaceNet: a file, or `vggface2` for the download of facenet-pytorch."""
    validation_share: float = Field(default=0.1, gt=0, lt=1)
    """Of the speakers or tracks, which are held out."""
    optimizer: OptimizerSettings = OptimizerSettings()
    trainer: TrainerSettings = TrainerSettings()


def recipes() -> list[str]:
    """The names of the shipped recipes."""
    return sorted(path.stem for path in _SHIPPED.glob("*.yaml"))


def recipe_path(name: StrPath, folder: Path = Path()) -> Path:
    """The file of a shipped recipe, or of a path that is relative to `folder`."""
    name = "pairnet" if name == "default" else name
    if name in recipes():
        return _SHIPPED / f"{name}.yaml"
    if Path(name).suffix or (folder / name).is_file():
        return folder / name
    raise RecipeError(unknown("recipe", str(name), recipes()))


def load_recipe(name: StrPath, overrides: Iterable[str] = ()) -> Recipe:
    """Read a recipe, and apply overrides such as `optimizer.lr=1e-3`."""
    values = _read(recipe_path(name), seen=())
    try:
        return override_recipe(values, overrides)
    except TdenetError as error:
        raise RecipeError(f"{name}: {error}") from error


def override_recipe(values: dict[str, Any], overrides: Iterable[str]) -> Recipe:
    """The recipe that `values` describe after the overrides."""
    sets_steps = False
    for override in overrides:
        keys, equals, text = override.partition("=")
        if not equals or not keys:
            raise RecipeError(f"an override looks like optimizer.lr=1e-3, not {override!r}")
        value = parse_yaml(text, override)
        for key in reversed(keys.strip().split(".")):
            value = {key: value}
        values = merge_sections(values, value)
        sets_steps = sets_steps or _gives(value, "max_steps")
    return Recipe.parse(merge_sections(values, _NO_EPOCHS) if sets_steps else values)


def _gives(values: dict[str, Any], trainer_key: str) -> bool:
    return isinstance(values.get("trainer"), dict) and trainer_key in values["trainer"]


def _read(path: Path, seen: tuple[Path, ...]) -> dict[str, Any]:
    if path.resolve() in seen:
        raise RecipeError(f"{path}: extends itself")
    values = read_yaml(path)
    if not isinstance(values, dict):
        raise RecipeError(f"{path}: a recipe is a YAML mapping of keys to values")
    if (base := values.pop("extends", None)) is None:
        return values
    inherited = _read(recipe_path(str(base), path.parent), (*seen, path.resolve()))
    if _gives(values, "max_steps"):
        inherited = merge_sections(inherited, _NO_EPOCHS)
    return merge_sections(inherited, values)


def merge_sections(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Merge section by section. A section of another `kind` and a table of lengths start afresh."""
    merged = dict(base)
    for key, value in changes.items():
        old = base.get(key)
        is_section = isinstance(old, dict) and isinstance(value, dict) and key != "clip_lengths"
        if (
            is_section
            and isinstance(old, dict)
            and value.get("kind", old.get("kind")) == old.get("kind")
        ):
            value = merge_sections(old, value)
        merged[key] = value
    return merged
