"""Validated settings, and modules that can be rebuilt from theirs."""

import difflib
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from torch import nn

from tdenet.errors import ModelError, TdenetError
from tdenet.plugins import load_plugin, plugin_names


class Settings(BaseModel):
    """Frozen settings that refuse an unknown key, and suggest the one that was meant."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        return cls.check_keys(values)

    @classmethod
    def check_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(unknown("key", str(key), cls.model_fields))
        return values

    @classmethod
    def parse(cls, values: Any) -> Self:
        """Validate `values`, or raise a `TdenetError` that names the first wrong key."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            fault = error.errors()[0]
            where = ".".join(map(str, fault["loc"]))
            message = fault["msg"].removeprefix("Value error, ")
            if fault["type"] not in ("value_error", "missing"):
                message += f", not {fault['input']!r:.60}"
            raise TdenetError(f"{where}: {message}" if where else message) from error


def unknown(what: str, name: str, known: Any) -> str:
    """A message for a name that is not among `known`."""
    close = difflib.get_close_matches(name.lower(), list(known), n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(sorted(known))}"
    return f"unknown {what} {name!r}; {hint}"


class UnknownKindError(TdenetError):
    """No class has the `kind` that a configuration names."""

    def __init__(self, cause: str, kind: str = "") -> None:
        super().__init__(cause)
        self.kind = kind


class Configurable(nn.Module):
    """A module whose keyword arguments are the fields of its `Options`.

    A direct subclass starts a family. Its own subclasses name a `kind` in their class statement,
    and `build` finds them by that name, so no file ever names code to import. A class of another
    package is imported by the entry point of that name in the family's `plugin_group`.
    """

    class Options(Settings):
        pass

    kind: ClassVar[str]
    kinds: ClassVar[dict[str, Any]]
    plugin_group: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if Configurable in cls.__bases__:
            cls.kinds = {}
        if not kind:
            return
        # A notebook defines the same class again whenever its cell is run.
        if (owner := _full_name(cls.kinds.get(kind, cls))) != _full_name(cls):
            raise TdenetError(f"{_full_name(cls)} cannot have the kind {kind!r}: {owner} has it")
        cls.kind = kind
        cls.kinds[kind] = cls

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self.options: Any = self.Options.parse(options)

    @classmethod
    def build(cls, config: dict[str, Any]) -> Self:
        """Make the member of this family that `config` describes."""
        options = dict(config)
        module: Self = cls._member(str(options.pop("kind", "")))(**options)
        return module

    @classmethod
    def _member(cls, kind: str) -> Any:
        if kind in cls.kinds:
            return cls.kinds[kind]
        family, plugins = cls.__name__.lower(), plugin_names(cls.plugin_group)
        if kind not in plugins:
            raise UnknownKindError(unknown(f"kind of {family}", kind, {*cls.kinds, *plugins}), kind)
        if load_plugin(cls.plugin_group, kind) is not cls.kinds.get(kind):
            raise TdenetError(
                f'the plug-in {kind!r} must be a subclass of {cls.__name__} with kind="{kind}"'
            )
        return cls.kinds[kind]

    @property
    def has_own_kind(self) -> bool:
        """Without one, `build` would make its parent in its place."""
        return "kind" in vars(type(self))

    def config(self) -> dict[str, Any]:
        """What `build` needs to make this module again."""
        if not self.has_own_kind:
            name, parent = type(self).__name__, type(self).__bases__[0].__name__
            raise ModelError(
                f"{name} cannot be stored, since it has no kind of its own; "
                f'declare it as class {name}({parent}, kind="...")'
            )
        return {"kind": self.kind, **self.options.model_dump(mode="json")}


def _full_name(member: type) -> str:
    return f"{member.__module__}.{member.__qualname__}"
