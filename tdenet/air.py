"""The speed of sound."""

import math

from tdenet.errors import TdenetError

SPEED_OF_SOUND = 343.0
"""In metres a second, at 20 °C."""

_FREEZING_K = 273.15


def speed_of_sound(temperature_c: float = 20.0) -> float:
    """In metres a second, in dry air."""
    if not -60 <= temperature_c <= 70:
        raise TdenetError(f"the temperature must be −60 to 70 °C, not {temperature_c:g}")
    return SPEED_OF_SOUND * math.sqrt((_FREEZING_K + temperature_c) / (_FREEZING_K + 20))
