import gc
import io

import numpy as np
import pytest
import torch

import tdenet
from tdenet.binaural import HrtfSet
from tdenet.heads.sphere import Grid
from tdenet.io.geometry import read_positions
from tdenet.pipeline.delay_model import DelayModel
from tdenet.scores import Search
from tests.signals import Pipe, delayed_pair, far_away, heard_at, tune, write

RATE = 16_000
RING = read_positions("circle:4:0.1")
FIELD = np.array([[0, 0, 0], [6, 1, 0], [5, 5, 0], [-1, 4, 0], [3, -2, 0.0]])
GCC = {"method": "gcc-phat"}


@pytest.mark.parametrize("band", [(10_000, 20_000), (19_000, 30_000)])
def test_a_band_above_the_networks_range_gives_the_delay(band):
    pair = delayed_pair(2e-4, 48_000, band=band, snr_db=30)
    pair += delayed_pair(-5e-4, 48_000, band=(100, 7000), seed=1)
    result = tdenet.estimate_delay(pair, 48_000, band=band, window=0.25)
    delays = [result.delay, *(frame.delay for frame in result.frames)]
    assert delays == pytest.approx([2e-4] * 3, abs=2e-6)
    assert (result.confidence > 0.8, result.warnings) == (True, ())


@pytest.mark.parametrize("method", ["pairnet", "iid"])
def test_a_batch_gives_what_each_recording_does(method):
    pairs = np.stack([delayed_pair(d, snr_db=5) * [[1], [g]] for d, g in ((2e-4, 2), (-6e-4, -1))])
    estimator = tdenet.load_estimator(method)
    with torch.no_grad():
        batch = DelayModel(estimator, Search(RATE))(torch.from_numpy(pairs).float())
    results = [tdenet.estimate_delay(pair, RATE, method=estimator) for pair in pairs]
    assert batch.delay.tolist() == pytest.approx([r.delay for r in results], abs=1e-8)
    assert batch.confidence.tolist() == pytest.approx([r.confidence for r in results], abs=1e-4)


def test_only_the_chosen_channels_must_be_finite():
    pair = delayed_pair(3e-4)
    audio = np.concatenate([pair, np.full_like(pair[:1], np.nan)])
    stream = tdenet.DelayStream(RATE, **GCC)
    with pytest.raises(tdenet.AudioError, match="NaN"):
        stream.push(audio[1:])
    stream.push(audio)
    expected = tdenet.estimate_delay(pair, RATE, **GCC)
    assert tdenet.estimate_delay(audio, RATE, **GCC) == stream.result() == expected


def test_a_clip_shorter_than_its_window_is_its_own_frame_and_is_not_smoothed():
    result = tdenet.estimate_delay(delayed_pair(3e-4, snr_db=0), RATE, window=2, track=True, **GCC)
    [frame] = result.frames
    assert (frame.delay, frame.confidence) == (result.delay, result.confidence)


def held_bytes():
    gc.collect()
    return sum(x.untyped_storage().nbytes() for x in gc.get_objects() if type(x) is torch.Tensor)


def test_a_stream_keeps_no_audio_and_is_not_disturbed_by_a_question():
    block = delayed_pair(3e-4, 4000, 16, snr_db=-10)
    asked, unasked = (tdenet.DelayStream(4000, window=4, **GCC) for _ in range(2))
    held = []
    for number in range(8):
        for stream in (asked, unasked):
            stream.push(block * (1 + number % 3))
        asked.result()
        held += [held_bytes()] if number in (2, 7) else []
    assert held[1] - held[0] < block.nbytes / 10
    assert asked.result() == unasked.result()


@pytest.mark.parametrize(
    ("call", "mics"), [(tdenet.estimate_direction, RING), (tdenet.locate_source, FIELD)]
)
def test_the_frames_of_a_live_array_come_before_its_end(call, mics):
    content = heard_at(mics, [2, 3, 0], seconds=1).T.tobytes()
    source, shares_read = Pipe(content), []
    call(
        io.BufferedReader(source),
        raw=f"f32le:16000:{len(mics)}",
        mics=mics,
        window=0.5,
        on_frame=lambda _: shares_read.append(source.position / len(content)),
        **GCC,
    )
    assert shares_read == pytest.approx([0.5, 1], abs=0.05)


def test_windows_follow_a_position_under_water_in_the_times_of_the_input():
    places = [[9, 9, 0], [1, 1, 0], [4, 3, 0]]
    audio = np.concatenate([heard_at(FIELD, place, speed=1480) for place in places], axis=1)
    result = tdenet.locate_source(audio, RATE, mics=FIELD, speed=1480, window=0.5, start=0.5)
    frames = result.to_dict()["frames"]
    assert [frame["time_s"] for frame in frames] == [0.75, 1.25]
    np.testing.assert_allclose([frame["position_m"] for frame in frames], places[1:], atol=0.02)


def test_the_speed_of_sound_reaches_directions_and_harmonics():
    note = sum(np.sin(2 * np.pi * 220 * k * np.arange(8000) / RATE) for k in (1, 2, 3))
    options = {"mics": 4 * RING, "speed": 1480, "elevation_deg": 0}
    noise, notes = (heard_at(4 * RING, far_away(70), sound=s, speed=1480) for s in (None, note))
    [source] = tdenet.estimate_direction(noise, RATE, **options, **GCC).sources
    frame = tdenet.track_harmonics(notes, RATE, start=0.1, **options).frames[5]
    assert [source.azimuth_deg, frame.sources[0].azimuth_deg] == pytest.approx([70, 70], abs=0.5)
    assert frame.time == pytest.approx(0.1 + 0.016 + 5 * 0.022)
    with pytest.raises(tdenet.TdenetError, match="not both"):
        tdenet.estimate_direction(noise, RATE, temperature_c=5, **options)
    with pytest.raises(tdenet.TdenetError, match="m/s"):
        tdenet.estimate_direction(noise, RATE, mics=RING, speed=1.48)


def test_offsets_stay_those_of_the_whole_files(tmp_path):
    sound = tune(10, 0)
    result = tdenet.locate_devices([sound, sound[RATE:]], RATE, start=3, end=8)
    assert result.offsets == pytest.approx([0, 1], abs=1e-4)
    library = tdenet.Library(tmp_path / "a.db", create=True)
    library.add(write(tmp_path / "a.wav", sound))
    [play] = tdenet.scan(library, sound[RATE:], RATE, start=3, end=7)
    assert play.offset == pytest.approx(1, abs=0.02)
    assert (play.start, play.end) == pytest.approx((3, 7), abs=0.5)


def test_raw_recordings_can_be_written_aligned(tmp_path):
    sound, files = tune(4, 0), [tmp_path / "a.raw", tmp_path / "b.raw"]
    for file, samples in zip(files, (sound, sound[8000:]), strict=True):
        file.write_bytes(samples.tobytes())
    result = tdenet.locate_devices(files, raw="f32le:16000:1")
    aligned, _ = tdenet.read_audio(tdenet.write_aligned(result, tmp_path / "out")[1])
    np.testing.assert_allclose(aligned[0, 9000:60_000], sound[9000:60_000], atol=0.02)


@pytest.mark.parametrize(
    ("call", "options", "built"),
    [
        (tdenet.estimate_direction, {"mics": "pair:0.213", **GCC}, Grid),
        (tdenet.estimate_direction, {"hrtf": "kemar", "band": (210, 7000)}, Grid),
        (tdenet.estimate_direction, {"hrtf": "kemar"}, HrtfSet),
        (tdenet.track_harmonics, {"mics": "pair:0.213"}, Grid),
    ],
)
def test_a_grid_or_a_table_is_built_once_for_many_files(monkeypatch, call, options, built):
    pair = delayed_pair(2e-4, seconds=0.1)
    first = call(pair, RATE, **options)
    monkeypatch.setattr(built, "__init__", None)
    assert call(pair, RATE, **options) == first
