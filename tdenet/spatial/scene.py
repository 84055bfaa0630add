"""The scene: what a person writes, and what a spatial file stores."""

import re
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from tdenet.settings import Settings

# These bound the work and the memory that a file from elsewhere can ask for. Each source is a track
# of the file, and the keyframes allow one for each block of 20 ms over half an hour.
MAX_SOURCES, MAX_KEYFRAMES = 32, 100_000
# A delay is held in memory, and the silence before a start, up to a day, is written out.
MAX_DELAY_MS, MAX_START_S = 2000, 86_400


def _parse_number(value: Any) -> Any:
    """A decimal comma, or minutes and seconds."""
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", value):
        raise ValueError(f"{value} may be thousands; remove the comma, or write a point")
    text = value.replace(",", ".").replace("−", "-")
    clock = re.fullmatch(r"(\d+):(\d\d(?:\.\d*)?)", text)
    return 60 * int(clock[1]) + float(clock[2]) if clock else text


_Number = Annotated[float, BeforeValidator(_parse_number)]


class _Lenient(Settings):
    """Settings whose keys may be in any letter case, or left empty."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        if isinstance(values, dict):
            lowered = {str(key).lower(): value for key, value in values.items()}
            if len(lowered) < len(values):
                raise ValueError("a key appears twice")
            values = {key: value for key, value in lowered.items() if value is not None}
        return cls.check_keys(values)


class _SourceParameters(_Lenient):
    azimuth_deg: Annotated[_Number, Field(ge=-1e7, le=1e7)] | None = None
    elevation_deg: Annotated[_Number, Field(ge=-90, le=90)] | None = None
    distance_m: Annotated[_Number, Field(ge=0.1, le=1000)] | None = None
    gain_db: Annotated[_Number, Field(ge=-120, le=40)] | None = None
    diffuse: Annotated[_Number, Field(ge=0, le=1)] | None = None
    """The share of the power, at 1 m, that is reverberation."""
    delay_ms: Annotated[_Number, Field(ge=0, le=MAX_DELAY_MS)] | None = None


class _RoomParameters(_Lenient):
    rt60_s: Annotated[_Number, Field(ge=0.1, le=20)] | None = None
    predelay_ms: Annotated[_Number, Field(ge=0, le=MAX_DELAY_MS)] | None = None


class _Keyframe(_Lenient):
    time_s: Annotated[_Number, Field(ge=0)]


class _SourceKeyframe(_Keyframe, _SourceParameters):
    pass


class _RoomKeyframe(_Keyframe, _RoomParameters):
    pass


class Source(_SourceParameters):
    """A sound. Its own values hold at time 0, and move evenly to those of its keyframes."""

    file: str | None = None
    name: str | None = None
    channel: int | None = Field(default=None, ge=0)
    """Of the file; by default, the mean of all."""
    start_s: Annotated[_Number, Field(ge=0, le=MAX_START_S)] = 0.0
    keyframes: list[_SourceKeyframe] = Field(default=[], max_length=MAX_KEYFRAMES)


class Room(_RoomParameters):
    """The reverberation that all sources share."""

    keyframes: list[_RoomKeyframe] = Field(default=[], max_length=MAX_KEYFRAMES)


class Scene(_Lenient):
    sources: list[Source] = Field(min_length=1, max_length=MAX_SOURCES)
    room: Room = Room()

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        parts: list[Source | Room] = [*self.sources, self.room]
        for part in parts:
            times = [keyframe.time_s for keyframe in part.keyframes]
            if times != sorted(times):
                raise ValueError("keyframes must be in the order of their time_s")
        return self


# Straight ahead at 1 m, with a little of a living room's reverberation.
_DEFAULTS = {"azimuth_deg": 0, "elevation_deg": 0, "distance_m": 1, "gain_db": 0, "diffuse": 0.1}
_DEFAULTS |= {"delay_ms": 0, "rt60_s": 0.5, "predelay_ms": 0}


class Automation:
    """The values of a source or of the room over time, each by the keyframes that name it."""

    def __init__(self, part: Source | Room) -> None:
        self._points = {}
        for name in _DEFAULTS.keys() & type(part).model_fields:
            values = [(0.0, getattr(part, name))]
            values += [(keyframe.time_s, getattr(keyframe, name)) for keyframe in part.keyframes]
            points = [(time, value) for time, value in values if value is not None]
            if not points or points[0][0] > 0:
                points.insert(0, (0.0, _DEFAULTS[name]))
            self._points[name] = np.array(points, float).T.copy()

    def at(self, name: str, times: np.ndarray) -> np.ndarray:
        return np.interp(times, *self._points[name])

    def maximum(self, name: str) -> float:
        return float(self._points[name][1].max())
