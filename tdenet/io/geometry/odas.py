"""Positions and the channel map from a configuration of ODAS."""

import re
from typing import Any

import numpy as np

from tdenet.errors import TdenetError
from tdenet.io.geometry.base import Geometry
from tdenet.io.libconfig import parse_libconfig, without_comments

_SECTION = re.compile(r"(general|mapping|raw)[:=]\{|mics[:=]\(\{|@include", re.IGNORECASE)
# ODAS's own files have about 6,000 characters. A longer text is not searched to its end.
_SEARCHED_CHARACTERS = 100_000


def is_odas(text: str) -> bool:
    """Whether `text` opens one of ODAS's sections, outside of a comment."""
    return bool(_SECTION.search(without_comments(text[:_SEARCHED_CHARACTERS])))


def parse_odas(text: str, path: str) -> Geometry:
    """Read `general.mics`, and `mapping.map` and `raw.nChannels` if they are there."""
    settings = parse_libconfig(text, path)
    mics = _setting(settings, "general", "mics")
    if not isinstance(mics, list):
        raise TdenetError("needs general.mics, the list of an ODAS configuration", path)
    positions = [_setting(mic, "mu") for mic in mics]
    for number, position in enumerate(positions, 1):
        if not (_are_numbers(position) and len(position) == 3):
            cause = f"entry {number} of general.mics needs mu = (x, y, z), with decimal points"
            raise TdenetError(cause, path)

    if "mapping" not in settings:
        return Geometry(np.array(positions))
    channel_map = _setting(settings, "mapping", "map")
    channels = _channels(channel_map, len(mics), path)
    count = _setting(settings, "raw", "nchannels")
    if count is None:
        return Geometry(np.array(positions), channels)
    if not _is_whole(count) or count < max(channel_map, default=0):
        raise TdenetError("raw.nChannels must be a count that covers mapping.map", path)
    return Geometry(np.array(positions), channels, int(count))


def _channels(channel_map: Any, microphones: int, path: str) -> tuple[int, ...]:
    """The channels of `mapping.map`, counted from 0."""
    if not isinstance(channel_map, list) or not all(_is_whole(c) and c >= 1 for c in channel_map):
        raise TdenetError("mapping.map must list channels, counted from 1", path)
    if len(channel_map) != microphones:
        cause = f"has {microphones} in general.mics, and {len(channel_map)} in mapping.map"
        raise TdenetError(cause, path)
    if len(set(channel_map)) < microphones:
        raise TdenetError("mapping.map names a channel twice", path)
    return tuple(int(channel) - 1 for channel in channel_map)


def _setting(group: Any, *names: str) -> Any:
    """The value at a path of names, or None."""
    for name in names:
        group = group.get(name) if isinstance(group, dict) else None
    return group


def _are_numbers(values: Any) -> bool:
    return isinstance(values, list) and all(isinstance(value, float) for value in values)


def _is_whole(value: Any) -> bool:
    return isinstance(value, float) and value.is_integer()
