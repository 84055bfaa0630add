"""The speed of sound."""

import math

from tdenet.errors import TdenetError

ROOM_TEMPERATURE_C = 20.0
SPEED_OF_SOUND = 343.0
"""In metres a second, in air at room temperature."""

_FREEZING_K = 273.15
# Wide enough for bending waves in a plate and for sound in diamond. A speed in km/s falls below.
_MIN_SPEED, _MAX_SPEED = 20.0, 20_000.0


def speed_of_sound(temperature_c: float = ROOM_TEMPERATURE_C, speed: float | None = None) -> float:
    """In metres a second: `speed` if the medium's is given, or else that of dry air."""
    if speed is not None:
        if temperature_c != ROOM_TEMPERATURE_C:
            raise TdenetError("give the speed of sound or the temperature of the air, not both")
        if not _MIN_SPEED <= speed <= _MAX_SPEED:
            raise TdenetError(
                f"the speed of sound must be {_MIN_SPEED:g} to {_MAX_SPEED:g} m/s, not {speed:g}"
            )
        return speed
    if not -60 <= temperature_c <= 70:
        raise TdenetError(f"the temperature must be −60 to 70 °C, not {temperature_c:g}")
    kelvin, room_kelvin = _FREEZING_K + temperature_c, _FREEZING_K + ROOM_TEMPERATURE_C
    return SPEED_OF_SOUND * math.sqrt(kelvin / room_kelvin)
