"""A cached bank of rooms in which one pair hears sources at several places, or on their way.

Image sources do not depend on the listener, so each place is the same source heard from another
spot of the room, and a walk is the pair's own, around the source.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft
from scipy.spatial.transform import Rotation

from tdenet.air import SPEED_OF_SOUND
from tdenet.data import RATE, receivers
from tdenet.data.ranges import log_uniform
from tdenet.data.rooms import (
    RoomSettings,
    absorb_treble,
    random_listener,
    random_open_pair,
    random_room,
    render_paths,
)
from tdenet.io.cache import cache_path, read_cache, write_cache
from tdenet.io.progress import track
from tdenet.ops.baffle import longest_path_difference

PLACES, WALKS = 6, 2
"""Sources in each room: at rest, and on a walk. A meeting has at most four, and two steady ones."""
WALK_POINTS, WALK_STEP_DEG = 40, 2.5
"""A walk is an arc. Finer steps cost memory; coarser ones comb-filter the treble of wide pairs."""
EARLY_TAPS = 512
"""The part of a response that changes along a walk, 32 ms. The rest is too diffuse to show it."""

_CACHE_VERSION = 1
_SEED = 1
_EARLY_PATHS = 24  # Each costs a filter at every point of a walk.
_ANECHOIC_SHARE = 0.04  # Outdoors, and in the chambers where corpora are recorded.
_TILTED_SHARE = 0.25  # The pairs of a solid array point anywhere; those of a flat one lie level.
_KEMAR_SHARE = 0.3  # Of the baffled pairs. The others are on spheres.
_KEMAR_MAX_DELAY_S = 7.3e-4
_SPHERE_RADIUS_M = (0.03, 0.11)  # From a microphone ball to a large head.
# In a diffuse field, a baffled pair acts like an open one with this much more than its own delay.
_BAFFLED_DIFFUSE_FACTOR = 1.15


class _Room(NamedTuple):
    max_delay: float
    spacing: float
    responses: np.ndarray
    delays: np.ndarray
    walk_early: np.ndarray
    walk_late: np.ndarray
    walk_delays: np.ndarray


@dataclass(frozen=True)
class MeetingRooms:
    """Every array has the rooms along its first axis. Responses have unit energy."""

    max_delay: np.ndarray
    """The pair's longest delay in seconds."""
    spacing: np.ndarray
    """In metres, as a diffuse field sees it."""
    responses: np.ndarray
    """`(PLACES, 2, taps)`"""
    delays: np.ndarray
    """`(PLACES,)`, in seconds."""
    walk_early: np.ndarray
    """`(WALKS, WALK_POINTS, 2, EARLY_TAPS)`"""
    walk_late: np.ndarray
    """`(WALKS, 2, taps)`"""
    walk_delays: np.ndarray
    """`(WALKS, WALK_POINTS)`, in seconds."""


@lru_cache(maxsize=1)
def meeting_rooms(settings: RoomSettings) -> MeetingRooms:
    """Load or simulate the bank. `settings.count` is that of the places in all its rooms."""
    path = cache_path("meeting-rooms", _CACHE_VERSION, f"{settings.model_dump_json()} {_SEED}")
    if arrays := read_cache(path):
        return MeetingRooms(**arrays)
    rng = np.random.default_rng(_SEED)
    count = max(settings.count // (PLACES + WALKS), 1)
    rooms = [_simulate(settings, rng) for _ in track(range(count), "Simulating rooms")]
    bank = MeetingRooms(*map(np.stack, zip(*rooms, strict=True)))
    write_cache(path, vars(bank))
    return bank


def _simulate(settings: RoomSettings, rng: np.random.Generator) -> _Room:
    size, source, images, gains = random_room(settings, rng)
    if rng.random() < _ANECHOIC_SHARE:
        images, gains = source[None], np.ones(1)
    receiver, max_delay, spacing = _random_pair(settings, rng)
    is_tilted = rng.random() < _TILTED_SHARE
    tilt = rng.uniform(-np.pi / 2, np.pi / 2) if is_tilted else rng.normal(0, 0.05)
    treble_seed = rng.integers(1 << 31) if rng.random() < 0.5 else None

    def place() -> tuple[np.ndarray, Rotation]:
        turn = Rotation.from_euler("zx", [rng.uniform(0, 2 * np.pi), tilt])
        return random_listener(size, source, rng), turn

    def respond(listener: np.ndarray, turn: Rotation, used: np.ndarray) -> tuple[np.ndarray, float]:
        offsets = turn.apply(images - listener)
        distances = np.linalg.norm(offsets, axis=1)
        directions = offsets / distances[:, None]
        response, delay = render_paths(receiver, directions, distances, gains * used)
        if treble_seed is not None:
            response = absorb_treble(response, RATE, np.random.default_rng(treble_seed))
        return response, delay

    def rest() -> tuple[np.ndarray, float]:
        response, delay = respond(*place(), np.ones(len(images)))
        return response / np.linalg.norm(response), delay

    def walk() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        middle, turn = place()
        distances = np.linalg.norm(images - middle, axis=1)
        nearest = np.argsort(distances)[:_EARLY_PATHS]
        late, _ = respond(middle, turn, ~np.isin(np.arange(len(images)), nearest))
        offsets = images[nearest] - _arc(middle, source, size)[:, None]
        offsets = turn.apply(offsets.reshape(-1, 3)).reshape(offsets.shape)
        early, delays = _early_responses(receiver, offsets, gains[nearest])
        norm = np.hypot(np.linalg.norm(early[WALK_POINTS // 2]), np.linalg.norm(late))
        return early / norm, late / norm, delays

    responses, delays = map(np.stack, zip(*(rest() for _ in range(PLACES)), strict=True))
    early, late, walk_delays = map(np.stack, zip(*(walk() for _ in range(WALKS)), strict=True))
    responses, early, late = (part.astype(np.float16) for part in (responses, early, late))
    return _Room(max_delay, spacing, responses, delays, early, late, walk_delays)


def _random_pair(
    settings: RoomSettings, rng: np.random.Generator
) -> tuple[receivers.Receiver, float, float]:
    """A receiver, its longest delay, and its spacing in a diffuse field."""
    if rng.random() >= settings.heads:
        pair, spacing = random_open_pair(settings, RATE, rng)
        return pair, spacing / SPEED_OF_SOUND, spacing
    if rng.random() < _KEMAR_SHARE:
        scale = rng.uniform(0.88, 1.15)
        pair, max_delay = receivers.kemar(scale), scale * _KEMAR_MAX_DELAY_S
    else:
        radius = log_uniform(rng, *_SPHERE_RADIUS_M)
        separation = min(rng.uniform(0.25, 1.25), 1) * np.pi  # A quarter are opposite, as ears are.
        pair = receivers.sphere(radius, separation=separation)
        radii = float(longest_path_difference(torch.tensor(separation)))
        max_delay = radii * radius / SPEED_OF_SOUND
    return pair, max_delay, _BAFFLED_DIFFUSE_FACTOR * max_delay * SPEED_OF_SOUND


def _arc(middle: np.ndarray, source: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Points `(WALK_POINTS, 3)` around `source`. Where they meet a wall, they run along it."""
    angles = WALK_STEP_DEG * (np.arange(WALK_POINTS) - WALK_POINTS // 2)
    turns = Rotation.from_euler("z", angles[:, None], degrees=True)
    return np.clip(source + turns.apply(middle - source), 0.1, size - 0.1)


def _early_responses(
    receiver: receivers.Receiver, offsets: np.ndarray, gains: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Responses `(points, 2, EARLY_TAPS)` to paths `(points, paths, 3)`, and the first's delays."""
    taps = receivers.taps()
    distances = np.linalg.norm(offsets, axis=-1)
    spectra = receiver((offsets / distances[..., None]).reshape(-1, 3))
    filters = fft.fftshift(fft.irfft(spectra), -1).reshape(*distances.shape, 2, taps)
    arrivals = np.rint((distances - distances[:, :1]) / SPEED_OF_SOUND * RATE).astype(int)
    responses = np.zeros((len(offsets), 2, EARLY_TAPS))
    for point, path in np.argwhere((arrivals >= 0) & (arrivals <= EARLY_TAPS - taps)):
        start, gain = arrivals[point, path], gains[path] / distances[point, path]
        responses[point, :, start : start + taps] += gain * filters[point, path]
    # The delay changes smoothly, and measuring it is slow.
    points = np.linspace(0, len(offsets) - 1, 14).round().astype(int)
    delays = [receivers.direct_delay(filters[point, 0]) for point in points]
    return responses, np.interp(np.arange(len(offsets)), points, delays)
