"""The errors that tdenet raises for bad input. Each message names the cause in one line."""

import importlib
import os
from types import ModuleType


class TdenetError(ValueError):
    """Something that the user gave cannot be used.

    `path` names the file or stream at fault, if there is one, and then heads the message.
    `cause` is the message without it.
    """

    def __init__(self, cause: str, path: str | os.PathLike[str] | None = None) -> None:
        self.cause = cause
        self.path = None if path is None else str(path)
        super().__init__(cause if path is None else f"{path}: {cause}")


class AudioError(TdenetError):
    """A recording is missing, damaged or unfit for the job."""


class ModelError(TdenetError):
    """A method is unknown, or its file is missing, damaged or too new."""


class LibraryError(TdenetError):
    """A fingerprint library is missing, damaged, locked or too new."""


class RecipeError(TdenetError):
    """A training recipe or one of its overrides is wrong."""


def too_new(found: int, known: int) -> str:
    """What to say of a stored format from a later release."""
    return f"has format version {found}, and this release reads up to {known}"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise TdenetError(
            f'{module} is not installed; in the tdenet checkout, run pip install ".[{extra}]"'
        ) from error
