import numpy as np
import pyroomacoustics
import pytest

from tdenet.data import receivers, rooms
from tdenet.data.rooms import RoomSettings, render_paths, room_bank


def response(receiver, azimuth_deg):
    angle = np.radians(azimuth_deg)
    return receiver(np.array([[np.cos(angle), np.sin(angle), 0]]))[0]


def delay(receiver, azimuth_deg):
    return receivers.direct_delay(
        np.fft.fftshift(np.fft.irfft(response(receiver, azimuth_deg)), -1)
    )


@pytest.mark.parametrize("azimuth", [-90, -30, 0, 50])
def test_receivers_obey_geometry_and_woodworths_formula(azimuth):
    angle = np.radians(azimuth)
    assert delay(receivers.open_pair(0.3), azimuth) == pytest.approx(
        0.3 * np.sin(angle) / 343, abs=2e-6
    )
    woodworth = 0.0875 * (angle + np.sin(angle)) / 343
    assert delay(receivers.sphere(0.0875), azimuth) == pytest.approx(woodworth, abs=2.5e-5)
    assert delay(receivers.kemar(), azimuth) == pytest.approx(woodworth, abs=9e-5)


def test_a_sphere_delays_the_bass_by_3a_over_c_and_doubles_the_treble_on_the_near_side():
    left, right = response(receivers.sphere(0.0875), 90)
    bass_delay = np.angle(left[1] / right[1]) / (2 * np.pi * receivers.frequencies()[1])
    assert bass_delay == pytest.approx(3 * 0.0875 / 343, rel=0.03)
    assert abs(left[-2]) == pytest.approx(2, rel=0.05)


def test_rendered_paths_decay_like_pyroomacoustics_own_response():
    room = pyroomacoustics.ShoeBox(
        [6, 5, 3], fs=16_000, materials=pyroomacoustics.Material(0.3), max_order=30
    )
    room.add_source([1.5, 3.7, 1.4]).add_microphone_array(
        np.array([[4, 2.1, 1.6], [4, 1.9, 1.6]]).T
    )
    room.compute_rir()
    offsets = room.sources[0].images.T - [4, 2, 1.6]
    distances = np.linalg.norm(offsets, axis=1)
    ours, found = render_paths(
        receivers.open_pair(0.2),
        offsets / distances[:, None],
        distances,
        room.sources[0].damping[0],
    )
    near, far = np.linalg.norm(room.mic_array.R.T - [1.5, 3.7, 1.4], axis=1)
    assert found == pytest.approx((far - near) / 343, abs=3e-6)
    times = [
        pyroomacoustics.experimental.measure_rt60(h, 16_000, 20) for h in (ours[0], room.rir[0][0])
    ]
    assert times[0] == pytest.approx(times[1], rel=0.15)


def test_the_bank_is_physical_and_comes_from_the_cache_the_second_time(monkeypatch):
    settings = RoomSettings(count=16, rt60=(0.1, 0.3), rare_share=0.5, heads=0.3)
    bank = room_bank(settings)
    assert np.all(np.abs(bank.delays) <= bank.spacings / 343 + 2e-5)
    room_bank.cache_clear()
    monkeypatch.delattr(rooms, "_random_places")
    np.testing.assert_array_equal(room_bank(settings).responses, bank.responses)
