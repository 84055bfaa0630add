"""Writes docs/recipe-keys.md from the settings' own declarations: python -m manual.recipe_keys"""

import ast
import inspect
import itertools
import json
import textwrap
import typing
from collections.abc import Iterator
from pathlib import Path

from pydantic_core import to_jsonable_python

from tdenet.estimators import Estimator, LearnedEstimator
from tdenet.estimators.encoders import Encoder
from tdenet.estimators.faces import FaceEncoder
from tdenet.io.atomic import write_text
from tdenet.settings import Configurable, Settings
from tdenet.training import Recipe
from tdenet.training.losses import Loss

PAGE = Path(__file__).parent.parent / "docs" / "recipe-keys.md"
_INTRODUCTION = """# Recipe keys

Every key of a [recipe](training.md#recipes), with its default. On the command line, a key is
written with its section, as in `data.augment.snr_db=[0,20]`. A share runs from 0 to 1, and a range
is `[low, high]`. `extends: NAME` starts from another recipe.
"""
_FAMILIES = {"model": Estimator, "model.encoder": Encoder, "model.faces": FaceEncoder, "loss": Loss}


def _descriptions(settings: type[Settings]) -> dict[str, str]:
    """The docstring under each field, on one line."""
    found = {}
    for owner in reversed(settings.__mro__[: settings.__mro__.index(Settings)]):
        [node] = ast.parse(textwrap.dedent(inspect.getsource(owner))).body
        for field, text in itertools.pairwise(node.body):
            if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr):
                found[field.target.id] = " ".join(text.value.value.split())
    return found


def _section_of(annotation: object) -> type[Settings] | None:
    members = (annotation, *typing.get_args(annotation))
    return next((m for m in members if inspect.isclass(m) and issubclass(m, Settings)), None)


def _table(settings: type[Settings]) -> str:
    descriptions, rows = _descriptions(settings), []
    for key, field in settings.model_fields.items():
        if _section_of(field.annotation) and key not in descriptions:
            continue
        if key not in descriptions:
            raise LookupError(f"{settings.__qualname__}.{key} needs a docstring")
        default = "required"
        if not field.is_required():
            value = to_jsonable_python(field.get_default(call_default_factory=True))
            default = f"`{json.dumps(value).replace(chr(34), '')}`"
        rows.append(f"| `{key}` | {default} | {descriptions[key]} |\n")
    return "| key | default | meaning |\n|---|---|---|\n" + "".join(rows) if rows else "No keys.\n"


def _sections(settings: type[Settings], name: str = "") -> Iterator[str]:
    yield f"## `{name}`\n" if name else "## Top level\n"
    yield _table(settings)
    for key, field in settings.model_fields.items():
        if section := _section_of(field.annotation):
            yield from _sections(section, f"{name}.{key}".lstrip("."))


def _kinds(name: str, family: type[Configurable]) -> Iterator[str]:
    yield f"## `{name}`\n"
    for kind, member in sorted(family.kinds.items()):
        is_trained = family is not Estimator or issubclass(member, LearnedEstimator)
        if is_trained and member.__module__.startswith("tdenet."):
            yield f"### `kind: {kind}`\n"
            yield _table(member.Options)


def page() -> str:
    kinds = itertools.chain.from_iterable(itertools.starmap(_kinds, _FAMILIES.items()))
    return "\n".join([_INTRODUCTION, *_sections(Recipe), *kinds])


if __name__ == "__main__":
    write_text(PAGE, page())
