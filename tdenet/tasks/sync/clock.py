"""How the time of one recording maps to that of another."""

from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor

MIN_JUMP_S = 3e-3
"""A smaller step is a metre of path, which a talker who leans back may cause."""
# Two estimates of when one jump took place differ by less than this, since it may lie in a pause.
_SAME_TIME_S = 3.0

_Time = TypeVar("_Time", float, np.ndarray, Tensor)


class Jump(NamedTuple):
    """At second `time` of a recording, its offset grows by `size` seconds.

    A positive size is sound that it lacks. A negative one is sound put in, from `time` on.
    """

    time: float
    size: float


class Clock(NamedTuple):
    """At its second `t`, the reference shows `offset + t / (1 + drift)` and the jumps so far."""

    offset: float = 0.0
    drift: float = 0.0
    jumps: tuple[Jump, ...] = ()

    @classmethod
    def at(cls, time: float, offset: float, drift: float) -> "Clock":
        """The clock with `drift` whose reference is `offset` seconds ahead at `time`."""
        return cls(float(time + offset - time / (1 + drift)), drift)

    def to_reference(self, time: _Time) -> _Time:
        jumped = sum((time >= jump.time) * jump.size for jump in self.jumps)
        return self.offset + time / (1 + self.drift) + jumped

    def from_reference(self, time: _Time) -> _Time:
        return self.inverse().to_reference(time)

    def shifted(self, seconds: float) -> "Clock":
        return self._replace(offset=self.offset + seconds)

    def inverse(self) -> "Clock":
        """The clock of the reference, with this recording as the reference."""
        speed, jumps = 1 + self.drift, []
        for number, jump in enumerate(self.jumps):
            before = self._replace(jumps=self.jumps[:number])
            jumps.append(Jump(before.to_reference(jump.time), -jump.size * speed))
        return Clock(-self.offset * speed, 1 / speed - 1, tuple(jumps))

    def through(self, parent: "Clock") -> "Clock":
        """This clock against the reference of `parent`, which is the clock of its own reference.

        A jump of the recording between them shows in both with opposite signs, and drops out.
        """
        speed = 1 + parent.drift
        jumps = [Jump(time, size / speed) for time, size in self.jumps]
        for time, size in parent.jumps:
            inherited = Jump(self.from_reference(time), size)
            if opposite := next((own for own in jumps if _cancel(own, inherited)), None):
                jumps.remove(opposite)
            else:
                jumps.append(inherited)
        drift = (1 + self.drift) * speed - 1
        return Clock(parent.offset + self.offset / speed, drift, tuple(sorted(jumps)))

    def within(self, start: float, end: float) -> "Clock":
        """The same clock between those seconds, with earlier jumps as part of the offset."""
        earlier = sum(jump.size for jump in self.jumps if jump.time <= start)
        inside = tuple(jump for jump in self.jumps if start < jump.time < end)
        return Clock(self.offset + earlier, self.drift, inside)


def _cancel(first: Jump, second: Jump) -> bool:
    is_same_time = abs(first.time - second.time) < _SAME_TIME_S + abs(first.size)
    return is_same_time and abs(first.size + second.size) < MIN_JUMP_S
