"""The public interface, a fact a line. To add to it: python -m tests.formats.interface"""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import typer
from pytorch_lightning import LightningDataModule
from torch.nn import Module

from tdenet.cli import app
from tdenet.settings import Configurable, Settings

PINNED = Path(__file__).with_name("interface.txt")
MODULES = [
    "tdenet",
    "tdenet.ops",
    "tdenet.estimators",
    "tdenet.estimators.encoders",
    "tdenet.heads",
    "tdenet.binaural",
    "tdenet.harmonics",
    "tdenet.training",
    "tdenet.training.losses",
]
# The methods of a module that a subclass writes. Those of Lightning's classes are its own to keep.
HOOKS = {"forward", "gather", "score", "observe", "logits", "embed", "check", "config"}


def facts():
    found = set(_command("tdenet", typer.main.get_command(app)))
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            found.update(_member(f"{module.__name__}.{name}", getattr(module, name)))
    return found


def _command(name, command):
    yield name
    for parameter in command.params:
        default = parameter.default
        yield f"{name} {parameter.opts[0]}" + ("" if default is None else f" = {default}")
    for child, subcommand in getattr(command, "commands", {}).items():
        yield from _command(f"{name} {child}", subcommand)


def _member(name, value):
    yield name
    if not inspect.isclass(value):
        yield from _parameters(name, value)
        return
    if issubclass(value, Configurable):
        yield from (f"{name}({k}={f.default!r})" for k, f in value.Options.model_fields.items())
    if issubclass(value, Settings):
        yield from (f"{name}.{key}" for key in value.model_fields)
        return
    if dataclasses.is_dataclass(value) or not issubclass(value, Exception | Configurable):
        yield from _parameters(name, value)
    own = {key for c in value.__mro__ if c.__module__.startswith("tdenet") for key in vars(c)}
    for key in own:
        if not key.startswith("_") and (
            key in HOOKS or not issubclass(value, Module | LightningDataModule)
        ):
            member = getattr(value, key)
            yield from _member(f"{name}.{key}", member) if inspect.isroutine(member) else ()


def _parameters(name, function):
    parameters = (p for p in inspect.signature(function).parameters.values() if p.name != "self")
    for place, p in enumerate(parameters):
        prefix = f"{place}: " if p.kind is p.POSITIONAL_OR_KEYWORD else ""
        default = (
            "" if p.default is p.empty else "=" + re.sub(" at 0x[0-9a-f]+", "", repr(p.default))
        )
        yield f"{name}({prefix}{p.name}{default})"


if __name__ == "__main__":
    PINNED.write_text("\n".join(sorted(facts() | set(PINNED.read_text().splitlines()))) + "\n")
