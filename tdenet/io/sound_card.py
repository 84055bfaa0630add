"""A sound card as a live stream of WAV, so that it is read like any pipe."""

import io
import logging
import queue
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any, BinaryIO

from tdenet.errors import AudioError, TdenetError, import_extra

log = logging.getLogger(__name__)

_PREFERRED_RATE = 16_000  # That of the networks, which then need no resampling.
_BLOCK_S = 0.016  # A read waits for this much, which adds to the latency.
# This much waits while the program is busy, and what comes after it is lost. It is kept here, since
# a driver with a buffer of that size would deliver in long bursts.
_QUEUE_S = 10
_STALL_S = 5  # A card that gives nothing for this long has gone.
_WAV_FLOAT, _SAMPLE_BYTES = 3, 4


@contextmanager
def open_sound_card(name: str | None, channels: int, rate: int | None = None) -> Iterator[BinaryIO]:
    """Record `channels` from the input that has `name` in its name or as its number.

    None or `default` is the system's choice. Without a `rate`, it is 16 kHz if the card has that.
    """
    sounddevice = _import_sounddevice()
    label = f"sound card {name or 'default'}"
    device = None if name in (None, "default") else int(name) if name and name.isdecimal() else name
    try:
        card = sounddevice.query_devices(device, "input")
    except (ValueError, sounddevice.PortAudioError) as error:
        inputs = [d for d in sounddevice.query_devices() if d["max_input_channels"]]
        known = ", ".join(f"{d['index']} ({d['name']})" for d in inputs) or "none"
        raise AudioError(f"names no single input; the inputs are {known}", label) from error
    if card["max_input_channels"] < channels:
        raise AudioError(
            f"has {card['max_input_channels']} channels, and {channels} are needed", label
        )

    settings = {"device": card["index"], "channels": channels, "dtype": "float32"}
    try:
        rate = rate or _supported_rate(sounddevice, settings, round(card["default_samplerate"]))
        wav, block = _LiveWav(label, rate, channels), round(_BLOCK_S * rate)
        with sounddevice.RawInputStream(
            samplerate=rate, blocksize=block, latency="low", callback=wav.record, **settings
        ):
            yield io.BufferedReader(wav)
    except sounddevice.PortAudioError as error:
        raise AudioError(f"cannot record ({error.args[0]})", label) from error


def _import_sounddevice() -> ModuleType:
    try:
        return import_extra("sounddevice", "live")
    except OSError as error:
        raise TdenetError(
            "a sound card needs PortAudio; on Debian, install libportaudio2"
        ) from error


def _supported_rate(sounddevice: ModuleType, settings: dict[str, Any], own_rate: int) -> int:
    try:
        sounddevice.check_input_settings(samplerate=_PREFERRED_RATE, **settings)
    except sounddevice.PortAudioError:
        return own_rate
    return _PREFERRED_RATE


class _LiveWav(io.RawIOBase):
    """A header that promises no length, and then the samples as they come."""

    def __init__(self, name: str, rate: int, channels: int) -> None:
        self.name = name
        self._blocks: queue.Queue[bytes] = queue.Queue(round(_QUEUE_S / _BLOCK_S))
        self._has_lost = False
        width = channels * _SAMPLE_BYTES
        form = struct.pack("<HHIIHH", _WAV_FLOAT, channels, rate, rate * width, width, 32)
        self._pending = b"RIFF\0\0\0\0WAVEfmt \x10\0\0\0" + form + b"data\0\0\0\0"

    def record(self, samples: Any, count: int, time: Any, status: Any) -> None:
        """PortAudio calls this from its own thread."""
        self._has_lost |= status.input_overflow
        try:
            self._blocks.put(bytes(samples), timeout=_BLOCK_S)
        except queue.Full:
            self._has_lost = True

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._has_lost and self._blocks.qsize() <= 1:  # Once, when the reader has caught up.
            self._has_lost = False
            log.warning("%s: samples were lost, since the program fell behind", self.name)
        if not self._pending:
            try:
                self._pending = self._blocks.get(timeout=_STALL_S)
            except queue.Empty:
                raise AudioError("has stopped giving samples", self.name) from None
        count = min(len(buffer), len(self._pending))
        buffer[:count], self._pending = self._pending[:count], self._pending[count:]
        return count
