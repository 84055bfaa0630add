"""A cached bank of random rooms: pyroomacoustics' image sources, heard through a receiver."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyroomacoustics
from pydantic import Field
from scipy import fft
from scipy.spatial.transform import Rotation

from tdenet.air import SPEED_OF_SOUND
from tdenet.data import RATE, receivers, samples_at
from tdenet.data.ranges import Range, Share, log_uniform
from tdenet.io.cache import cache_path, read_cache, write_cache
from tdenet.io.progress import track
from tdenet.settings import Settings

_RESPONSE_LENGTH = 6_400  # 0.4 s, in which the slowest room of the recipes decays by 27 dB.
_CACHE_VERSION = 1
_SEED = 0  # Whatever the seed of a run, so that all runs share the cache.
_FFT_SIZE = 8_192  # Leaves room after the response for its filters to ring out.
_MAX_ORDER = 36  # The number of image sources grows with its cube.
_PLACES_PER_ROOM = 4  # Image sources do not depend on the listener, so one set serves several.
_EXACT_PATHS = 200  # The earliest paths keep their own direction.
_LATE_DIRECTIONS = 48  # The others share this many, grouped by angle to the receiver's axis.


class RoomSettings(Settings):
    """The rooms in which mono sound is placed."""

    count: int = Field(default=2000, gt=0, le=100_000)
    """Places of a source and a pair, which are simulated once and cached."""
    rt60: Range = (0.08, 0.9)
    """The range of the reverberation time, in seconds."""
    spacing: Range = (0.15, 0.35)
    """The range of an open pair's spacing in metres, on a log scale."""
    rare_spacing: Range = (0.02, 1.0)
    """A second such range."""
    rare_share: Share = 0.0
    """The share of open pairs drawn from `rare_spacing`. Close pairs all have delays near zero, so
    too many of them teach a model to guess zero."""
    heads: Share = 0.0
    """The share of receivers that are heads, half of them KEMAR and half spheres."""


@dataclass(frozen=True)
class RoomBank:
    """`responses` `(rooms, 2, time)`, with each one's true delay (s) and acoustic spacing (m)."""

    responses: np.ndarray
    delays: np.ndarray
    spacings: np.ndarray


def response_length(rate: int) -> int:
    """The samples of a room's response."""
    return samples_at(rate, _RESPONSE_LENGTH)


@lru_cache(maxsize=3)  # Those of training, of the checks and of calibration.
def room_bank(settings: RoomSettings, rate: int = RATE) -> RoomBank:
    """Load the bank for these settings from the cache, or simulate and cache it."""
    path = cache_path("rooms", _CACHE_VERSION, f"{settings.model_dump_json()} {_SEED} {rate}")
    if arrays := read_cache(path):
        return RoomBank(**arrays)
    places = _random_places(settings, rate, np.random.default_rng(_SEED))
    steps = track(range(settings.count), "Simulating rooms")
    responses, delays, spacings = zip(*(next(places) for _ in steps), strict=True)
    bank = RoomBank(np.stack(responses), np.array(delays, "f4"), np.array(spacings, "f4"))
    write_cache(path, vars(bank))
    return bank


def _random_places(
    settings: RoomSettings, rate: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, float, float]]:
    while True:
        size, source, images, damping = random_room(settings, rng)
        for _ in range(_PLACES_PER_ROOM):
            receiver, spacing = _random_receiver(settings, rate, rng)
            offsets = images - random_listener(size, source, rng)
            distances = np.linalg.norm(offsets, axis=1)
            turn = Rotation.from_euler("zx", [rng.uniform(0, 2 * np.pi), rng.normal(0, 0.05)])
            directions = turn.apply(offsets / distances[:, None])
            response, delay = render_paths(receiver, directions, distances, damping, rate)
            response = absorb_treble(response, rate, rng) if rng.random() < 0.5 else response
            yield (response / np.linalg.norm(response)).astype(np.float16), delay, spacing


def random_room(
    settings: RoomSettings, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A room's size, a source in it, and the positions and gains of that source's images."""
    size = rng.uniform([3, 3, 2.3], [9, 9, 3.6]) * (rng.uniform(1, 2) ** (rng.random() < 0.15))
    source = rng.uniform([0.2, 0.2, 0.9], [size[0] - 0.2, size[1] - 0.2, 2.0])
    # Half of the draws are on a log scale, or dry rooms would be rare.
    rt60 = rng.choice([rng.uniform(*settings.rt60), log_uniform(rng, *settings.rt60)])
    return size, source, *_image_sources(size, source, rt60, rng)


def _image_sources(
    size: np.ndarray, source: np.ndarray, rt60: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Positions `(n, 3)` and reflection gains `(n,)` of the source and its images."""
    surface = 2 * (size @ np.roll(size, 1))
    absorption = min(0.161 * size.prod() / (surface * rt60), 0.9)  # Sabine's formula
    is_plain = rng.random() < 0.5
    walls = ("east", "west", "north", "south", "ceiling", "floor")
    spread = np.ones(6) if is_plain else rng.uniform(0.3, 1.7, 6)
    absorptions = dict(zip(walls, np.minimum(absorption * spread, 0.97), strict=True))
    room = pyroomacoustics.ShoeBox(
        size,
        fs=RATE,
        materials=pyroomacoustics.make_materials(**absorptions),
        max_order=min(int(-12 / np.log(1 - absorption)), _MAX_ORDER),  # Down to −52 dB.
    )
    room.add_source(source).add_microphone(size / 2).image_source_model()
    paths = room.sources[0]
    images, damping, reflected = paths.images.T.copy(), paths.damping[0].copy(), paths.orders > 0
    if not is_plain:
        # Furniture scatters the reflections, and talkers do not radiate evenly.
        images[reflected] += rng.normal(0, 0.05, (reflected.sum(), 3))
        damping[reflected] *= rng.uniform(0.5, 1.2)
        damping[paths.orders > 2] *= rng.choice([-1, 1], (paths.orders > 2).sum())
    return images, damping


def random_listener(size: np.ndarray, source: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A place `(3,)` in the room, 0.4 to 4 m from `source`."""
    while True:
        azimuth, distance = rng.uniform(0, 2 * np.pi), rng.uniform(0.4, 4.0)
        rise = rng.normal(0, rng.choice([0.02, 0.4]))
        place = source + np.array([distance * np.cos(azimuth), distance * np.sin(azimuth), rise])
        if np.all((place > 0.12) & (place < size - 0.12)):
            return place


def _random_receiver(
    settings: RoomSettings, rate: int, rng: np.random.Generator
) -> tuple[receivers.Receiver, float]:
    if rng.random() < settings.heads:
        scale = rng.uniform(0.88, 1.15)
        is_kemar = rng.random() < 0.5
        head = receivers.kemar(scale, rate) if is_kemar else receivers.sphere(0.0875 * scale, rate)
        return head, 0.28 * scale  # In a diffuse field a head acts like a wider open pair.
    return random_open_pair(settings, rate, rng)


def random_open_pair(
    settings: RoomSettings, rate: int, rng: np.random.Generator
) -> tuple[receivers.Receiver, float]:
    """Two microphones in free air, and their spacing."""
    is_rare = rng.random() < settings.rare_share
    spacing = log_uniform(rng, *(settings.rare_spacing if is_rare else settings.spacing))
    directivity = rng.uniform(0, 0.4) * (rng.random() < 0.1)
    return receivers.open_pair(spacing, directivity, rng.uniform(0, 1), rate), spacing


def render_paths(
    receiver: receivers.Receiver,
    directions: np.ndarray,
    distances: np.ndarray,
    gains: np.ndarray,
    rate: int = RATE,
) -> tuple[np.ndarray, float]:
    """Sum plane waves into a response `(2, time)`; also return the first one's delay."""
    length, size, taps = response_length(rate), samples_at(rate, _FFT_SIZE), receivers.taps(rate)
    arrivals = np.rint((distances - distances.min()) / SPEED_OF_SOUND * rate).astype(int)
    order = np.argsort(distances)[: (arrivals < length).sum()]
    gains = gains / distances
    early, late = order[:_EXACT_PATHS], order[_EXACT_PATHS:]

    def filters(paths: np.ndarray) -> np.ndarray:
        return fft.fftshift(fft.irfft(receiver(directions[paths])), -1).astype(np.float32)

    response = np.zeros((2, size), np.float32)
    early_filters = filters(early)
    for path, early_filter in zip(early, early_filters, strict=True):
        response[:, arrivals[path] : arrivals[path] + taps] += gains[path] * early_filter
    if len(late):
        groups = ((directions[late, 1] + 1) * 0.4999 * _LATE_DIRECTIONS).astype(int)
        _, leaders, groups = np.unique(groups, return_index=True, return_inverse=True)
        slots = groups * size + arrivals[late]
        trains = np.bincount(slots, gains[late], len(leaders) * size).astype(np.float32)
        spectra = fft.rfft(trains.reshape(-1, 1, size))
        response += fft.irfft((spectra * fft.rfft(filters(late[leaders]), size)).sum(0))
    # All reflections are positive, so they pile up at 0 Hz as they do in no real room.
    frequencies = fft.rfftfreq(size, 1 / rate)
    response = fft.irfft(fft.rfft(response) * (1j * frequencies / (1j * frequencies + 40)) ** 2)
    return response[:, :length], receivers.direct_delay(early_filters[0], rate)


def absorb_treble(response: np.ndarray, rate: int, rng: np.random.Generator) -> np.ndarray:
    """Let the treble die sooner than the bass, as air and soft walls make it."""
    length, size = response.shape[-1], samples_at(rate, _FFT_SIZE)
    frequencies = fft.rfftfreq(size, 1 / rate)
    low_pass = 1 / (1 + (frequencies / rng.uniform(500, 4000)) ** 2)
    bass = fft.irfft(fft.rfft(response, size) * low_pass)[:, :length]
    time = np.maximum(np.arange(length) - receivers.taps(rate), 0) / rate
    return bass + (response - bass) * np.exp(-time * rng.uniform(0, 12))
