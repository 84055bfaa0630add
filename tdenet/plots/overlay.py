"""Delay tracks drawn onto a video."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from tdenet.io.atomic import StrPath
from tdenet.io.video import paint_video
from tdenet.tasks.delay.results import Frame

_COLOURS = ((255, 200, 40), (70, 200, 255), (255, 110, 150), (130, 230, 120), (200, 160, 255))
_TRAIL_S = 3.0  # Long enough to show a movement, and short enough not to crowd the strip.
# The strip spans the delays of this confidence, so that wild guesses do not squeeze them. It spans
# at least this much, so that the jitter of a source straight ahead does not fill it.
_MIN_CONFIDENCE, _MIN_SCALE_S = 0.5, 2.5e-4


def draw_delays(
    video: StrPath,
    tracks: Mapping[str, Sequence[Frame]],
    out: StrPath,
    *,
    start: float | None = None,
    end: float | None = None,
) -> Path:
    """Write `video` with a strip that shows each named track, and keep its sound.

    A source on the left is drawn on the left. The present is at the top of the strip, and the
    last three seconds trail below it. Pictures before second `start` and after `end` get no strip.
    """
    strip = _Strip(tracks)

    def paint(picture: Image.Image, time: float) -> None:
        if (start or -math.inf) <= time < (end or math.inf):
            strip(picture, time)

    paint_video(video, out, paint)
    return Path(out)


class _Strip:
    """Paints the tracks onto a picture. Sizes are in hundredths of its shorter side."""

    def __init__(self, tracks: Mapping[str, Sequence[Frame]]) -> None:
        self._tracks = {
            name: np.array([(f.time, f.delay, f.confidence) for f in frames], float).reshape(-1, 3)
            for name, frames in tracks.items()
        }
        sure = (np.abs(rows[rows[:, 2] > _MIN_CONFIDENCE, 1]) for rows in self._tracks.values())
        self._scale = 1.15 * np.nanmax(np.concatenate([[_MIN_SCALE_S], *sure]))

    def __call__(self, picture: Image.Image, time: float) -> None:
        draw, (width, height) = ImageDraw.Draw(picture, "RGBA"), picture.size
        unit = max(min(width, height) / 100, 2)
        top, font = height - 26 * unit, ImageFont.load_default(4 * unit)
        draw.rectangle((0, top, width, height), fill=(0, 0, 0, 150))
        draw.line((width / 2, top, width / 2, height), fill=(255, 255, 255, 90))
        for x, anchor, sign in ((unit, "ld", 1), (width - unit, "rd", -1)):
            limit = f"{sign * 1000 * self._scale:+.2f} ms"
            draw.text((x, height - unit), limit, "white", font, anchor)
        for number, (name, rows) in enumerate(self._tracks.items()):
            colour, trail, label = _COLOURS[number % len(_COLOURS)], _trail(rows, time), "none"
            for index, (when, delay, confidence) in enumerate(trail):
                if np.isnan(delay):
                    continue
                is_now = index == len(trail) - 1
                x = width / 2 * (1 - np.clip(delay / self._scale, -1, 1))
                age = 0 if is_now else max(time - when, 0)
                y = top + unit * (3 + 22 * age / _TRAIL_S)
                radius, opacity = unit * (2.2 if is_now else 0.8), round(50 + 205 * confidence)
                draw.ellipse((x - radius, y - radius, x + radius, y + radius), (*colour, opacity))
                label = f"{1000 * delay:+.2f} ms" if is_now else label
            text = " ".join(f"{name} {label}".encode(errors="replace").decode().split())
            place = unit, unit * (1 + 5 * number)
            draw.text(place, text, colour, font, stroke_width=round(unit / 3), stroke_fill="black")


def _trail(rows: np.ndarray, time: float) -> np.ndarray:
    """The frames of the last seconds, up to the one nearest to `time`."""
    times = rows[:, 0]
    now = int(np.searchsorted((times[1:] + times[:-1]) / 2, time))
    oldest = int(np.searchsorted(times, time - _TRAIL_S))
    return rows[min(oldest, now) : now + 1]
