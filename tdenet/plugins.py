"""What other installed packages add to tdenet, through their entry points."""

from importlib import metadata
from typing import Any

from tdenet.errors import TdenetError


def plugin_names(group: str) -> set[str]:
    """The names in the entry-point `group`. This imports nothing."""
    return metadata.entry_points(group=group).names


def plugin_package(group: str, name: str) -> str | None:
    """The distribution that registers `name`, if one does."""
    entries = metadata.entry_points(group=group, name=name)
    return next((entry.dist.name for entry in entries if entry.dist), None)


def load_plugin(group: str, name: str) -> Any:
    """Import what is registered as `name`, which is among `plugin_names`."""
    entry, *others = metadata.entry_points(group=group, name=name)
    if rivals := [other.value for other in others if other.value != entry.value]:
        raise TdenetError(f"{name!r} is registered twice in {group}: {entry.value}, {rivals[0]}")
    try:
        return entry.load()
    except Exception as error:  # Another package's code may raise anything.
        cause = f"{type(error).__name__}: {error}"
        raise TdenetError(f"the plug-in {name!r} ({entry.value}) does not load: {cause}") from error
