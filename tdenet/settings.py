"""Validated settings, and modules that can be rebuilt from theirs."""

import difflib
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from torch import nn

from tdenet.errors import TdenetError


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


class Configurable(nn.Module):
    """A module whose keyword arguments are the fields of its `Options`.

    A direct subclass starts a family. Its own subclasses name a `kind` in their class statement,
    and `build` finds them by that name, so no file ever names code to import.
    """

    class Options(Settings):
        pass

    kind: ClassVar[str]
    kinds: ClassVar[dict[str, Any]]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if Configurable in cls.__bases__:
            cls.kinds = {}
        if kind:
            cls.kind = kind
            cls.kinds[kind] = cls

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self.options: Any = self.Options.parse(options)

    @classmethod
    def build(cls, config: dict[str, Any]) -> Self:
        """Make the member of this family that `config` describes."""
        options = dict(config)
        kind = str(options.pop("kind", ""))
        if kind not in cls.kinds:
            raise TdenetError(unknown(f"kind of {cls.__name__.lower()}", kind, cls.kinds))
        module: Self = cls.kinds[kind](**options)
        return module

    def config(self) -> dict[str, Any]:
        """What `build` needs to make this module again."""
        return {"kind": self.kind, **self.options.model_dump(mode="json")}
