"""Impulse responses from transfer functions, on whatever frequencies those were stored."""

import numpy as np

from tdenet.errors import TdenetError

# Frequencies this far apart repeat a response every 2 ms. In less, it would overlap itself: the
# delay between the ears alone reaches 0.8 ms.
_MAX_MEDIAN_GAP_HZ = 500.0
# An uneven axis is resampled no finer than this, which gives the 25 ms that `HrtfSet` keeps.
_MIN_STEP_HZ = 40.0
# Bounds the table of the search for delays, which has a row for each frequency, to about 100 MB.
_MAX_UNEVEN_FREQUENCIES = 5000
# An axis counts as even within this share of a step, since some files round it to whole hertz.
_ROUNDING_STEPS = 0.02
# All responses of a head and torso arrive within this time of the set's common delay.
_DELAY_SPREAD_S = 0.002
# Room before the set's peak, for the nearest ear's onset. More would be taken from the tail.
_LEAD_S = 0.0015
# The common delay shows in any few responses, so only about this many are searched for it.
_RESPONSES_SEARCHED = 32


def response_rate(frequencies: np.ndarray) -> float:
    """The sample rate of `impulse_responses`: the highest frequency is taken as half of it."""
    return 2 * float(frequencies.max())


def impulse_responses(spectra: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """`(..., taps)` from complex `(..., frequencies)` at `frequencies` in hertz, in any order.

    The delays between the responses are kept, and the delay that they share is not.
    """
    order = frequencies.argsort()
    spectra, frequencies = spectra[..., order], frequencies[order]
    _check(spectra, frequencies)
    if _is_even_from_zero(np.append(0, frequencies)):  # A simulation has no 0 Hz.
        spectra = np.concatenate([np.abs(spectra[..., :1]), spectra], axis=-1)
    elif not _is_even_from_zero(frequencies):
        spectra = _on_even_axis(spectra, frequencies)
    responses = np.fft.irfft(spectra)
    # Relative to the head's centre, the nearer ear hears the sound before time zero, and that
    # part wraps round to the end. It is rolled back to the front.
    taps = responses.shape[-1]
    energy = np.square(responses).reshape(-1, taps).sum(0)
    lead = min(round(_LEAD_S * response_rate(frequencies)), taps // 4)
    return np.roll(responses, lead - energy.argmax(), axis=-1)


def _check(spectra: np.ndarray, frequencies: np.ndarray) -> None:
    gaps = np.diff(frequencies)
    if not len(gaps) or frequencies[0] < 0 or not gaps.all():
        raise TdenetError("its frequencies, N, must be several, distinct and not negative")
    if (gap := np.median(gaps)) > _MAX_MEDIAN_GAP_HZ:
        raise TdenetError(
            f"its frequencies are {gap:.0f} Hz apart, and the delay between the ears needs "
            f"{_MAX_MEDIAN_GAP_HZ:.0f} Hz or less"
        )
    if not spectra.imag.any():
        raise TdenetError("holds magnitudes without phase, and so no delay between the ears")


def _is_even_from_zero(frequencies: np.ndarray) -> bool:
    even, step = np.linspace(0, frequencies[-1], len(frequencies), retstep=True)
    return bool(np.abs(frequencies - even).max() < _ROUNDING_STEPS * step)


def _on_even_axis(spectra: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Interpolate magnitude and phase from 0 Hz up. Below the lowest frequency, they are held."""
    if len(frequencies) > _MAX_UNEVEN_FREQUENCIES:
        raise TdenetError(f"has over {_MAX_UNEVEN_FREQUENCIES} frequencies that are not even")
    step = max(np.diff(frequencies).min(), _MIN_STEP_HZ)
    even = np.linspace(0, frequencies[-1], round(frequencies[-1] / step) + 1)
    rows = spectra.reshape(-1, len(frequencies))
    # A delay may turn the phase by more than π across a wide gap, so it is taken out meanwhile.
    delays = _delays(rows, frequencies, longest=1 / step)
    resampled = np.empty((len(rows), len(even)), complex)
    for number, (row, delay) in enumerate(zip(rows, delays, strict=True)):
        residual_phase = np.unwrap(np.angle(row * np.exp(2j * np.pi * frequencies * delay)))
        phase = np.interp(even, frequencies, residual_phase) - 2 * np.pi * even * delay
        resampled[number] = np.interp(even, frequencies, np.abs(row)) * np.exp(1j * phase)
    return resampled.reshape(*spectra.shape[:-1], -1)


def _delays(rows: np.ndarray, frequencies: np.ndarray, longest: float) -> np.ndarray:
    """The pure delay `(rows,)` in seconds that best fits the phase of `(rows, frequencies)`."""
    phases = np.exp(1j * np.angle(rows))
    sample = 1 / response_rate(frequencies)

    def fit(some: np.ndarray, delays: np.ndarray) -> np.ndarray:
        return np.abs(some @ np.exp(2j * np.pi * np.outer(frequencies, delays)))

    anywhere = np.arange(-longest / 4, 3 * longest / 4, sample)
    few = phases[:: max(len(rows) // _RESPONSES_SEARCHED, 1)]
    common = anywhere[np.square(fit(few, anywhere)).sum(0).argmax()]
    spread = min(_DELAY_SPREAD_S, longest / 2)
    nearby = common + np.arange(-spread, spread, sample)
    return nearby[fit(phases, nearby).argmax(-1)]
