import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tdenet import AudioError, DelayStream, estimate_delay, load_estimator
from tdenet.pipeline.frames import Framer
from tests.shoebox import talk
from tests.signals import delayed_pair


def numbers(frames):
    return np.array([(frame.time, 1000 * frame.delay, frame.confidence) for frame in frames])


@given(
    length=st.integers(1, 40),
    hop=st.integers(1, 60),
    cuts=st.lists(st.integers(0, 300), max_size=20),
)
def test_windows_do_not_depend_on_the_blocks(length, hop, cuts):
    samples, framer = torch.arange(300.0)[None], Framer(length, hop)
    found = [framer.push(block) for block in samples.tensor_split(sorted(cuts), dim=1)]
    found = torch.cat(found)
    torch.testing.assert_close(found[:, 0], samples[0].unfold(0, length, hop))


@settings(max_examples=4)
@given(cuts=st.lists(st.integers(0, 44_100), max_size=30), track=st.booleans())
@pytest.mark.parametrize("method", ["gcc-phat", "pairnet"])
def test_a_stream_gives_the_offline_result(method, cuts, track):
    pair = delayed_pair(3e-4, 44_100, 1, snr_db=0)
    options = {"method": method, "window": 0.1, "hop": 0.04, "track": track}
    offline, stream, frames = (
        estimate_delay(pair, 44_100, **options),
        DelayStream(44_100, **options),
        [],
    )
    for block in np.split(pair.copy(), sorted(cuts), axis=1):
        frames += stream.push(block)
        block[:] = 0  # Audio drivers reuse their buffers.
    np.testing.assert_allclose(numbers(frames), numbers(offline.frames), atol=1e-4)
    assert stream.result().delay == pytest.approx(offline.delay, abs=1e-9)


def test_frames_follow_the_source_and_are_timed_at_their_centres():
    delays = [-6e-4, 0.5e-4, 7e-4]
    pair = np.concatenate([delayed_pair(delay, snr_db=20) for delay in delays], axis=1)
    frames = estimate_delay(pair, 16_000, window=0.5).frames
    assert [frame.time for frame in frames] == [0.25, 0.75, 1.25]
    assert [frame.delay for frame in frames] == pytest.approx(delays, abs=5e-6)


def test_a_recording_shorter_than_the_window_is_one_frame():
    result = estimate_delay(delayed_pair(2e-4), 16_000, window=2)
    assert [(frame.time, frame.delay) for frame in result.frames] == [(0.25, result.delay)]


@pytest.mark.parametrize("method", ["gcc-phat", "stereocrw", "pairnet"])
def test_evidence_accumulates_with_length(method):
    pair = delayed_pair(-4e-4, seconds=36, snr_db=-14)
    short, long = (estimate_delay(part, 16_000, method=method) for part in (pair[:, :512], pair))
    assert short.confidence < long.confidence
    assert long.confidence > 0.8 or method == "stereocrw"
    assert long.delay == pytest.approx(-4e-4, abs=2.5e-5)


@pytest.mark.parametrize("method", ["gcc-phat", "stereocrw", "pairnet"])
@pytest.mark.parametrize("place", [0, 2])
def test_two_pieces_of_a_recording_outvote_a_clearer_one_wherever_it_lies(method, place):
    pieces = [delayed_pair(-4e-4, seconds=16, snr_db=0, seed=seed) for seed in range(3)]
    pieces[place] = delayed_pair(5e-4, seconds=16, snr_db=1, seed=3)
    result = estimate_delay(np.concatenate([p / p.std() for p in pieces], 1), 16_000, method=method)
    assert result.delay == pytest.approx(-4e-4, abs=2.5e-5)


@pytest.mark.parametrize("place", [0, 17, 38])
def test_a_short_sound_in_long_silence_is_found(place):
    pair = np.zeros((2, 40 * 16_000), np.float32)
    pair[:, place * 16_000 :][:, :8000] = delayed_pair(5e-4, snr_db=20)
    assert estimate_delay(pair, 16_000).delay == pytest.approx(5e-4, abs=5e-6)


def test_the_tracker_beats_single_frames_on_a_moving_source_and_holds_in_a_pause():
    delays = np.linspace(-5e-4, 5e-4, 60)
    parts = [
        delayed_pair(d, seconds=0.05, band=(200, 1500), snr_db=-3, seed=n)
        for n, d in enumerate(delays)
    ]
    pair, estimator = np.concatenate([*parts, np.zeros((2, 8000))], axis=1), load_estimator()
    raw, tracked = (
        estimate_delay(pair, 16_000, method=estimator, window=0.05, track=t).frames
        for t in (False, True)
    )
    errors = [
        np.abs([f.delay for f in frames[5:60]] - delays[5:]).mean() for frames in (raw, tracked)
    ]
    assert errors[1] < errors[0]
    assert raw[-1].delay is None
    assert tracked[-1].delay == tracked[59].delay


@pytest.mark.parametrize("method", ["gcc-phat", "pairnet"])
@pytest.mark.parametrize("start", [2, 40])
def test_a_faint_background_does_not_outvote_the_sound(method, start):
    pair = 1e-3 * delayed_pair(-5e-4, seconds=50, seed=1)
    pair[:, start * 16_000 :][:, :48_000] += delayed_pair(3e-4, seconds=3)
    assert estimate_delay(pair, 16_000, method=method).delay == pytest.approx(3e-4, abs=1e-5)


def test_blocks_in_a_drivers_layout_are_refused():
    with pytest.raises(AudioError, match="transposed"):
        DelayStream(16_000).push(np.ones((256, 2)))


@pytest.mark.parametrize("method", ["gcc-phat", "pairnet"])
def test_a_faint_talker_who_goes_on_for_longer_does_not_outvote_a_loud_one(method):
    loud = delayed_pair(3e-4, seconds=16, source=talk(17))
    faint = 0.01 * delayed_pair(-5e-4, seconds=32, source=talk(33, seed=1))
    result = estimate_delay(np.hstack([faint, loud]), 16_000, method=method)
    assert result.delay == pytest.approx(3e-4, abs=1e-5)


def test_the_confidence_is_the_calibrated_one():
    estimator, log_odds = load_estimator("gcc-phat"), []
    for _ in range(2):
        result = estimate_delay(
            delayed_pair(3e-4, seconds=0.1, snr_db=-6), 16_000, method=estimator
        )
        log_odds.append(np.log(result.confidence / (1 - result.confidence)))
        estimator.calibration.correction.bias -= 2
    assert log_odds[0] - log_odds[1] == pytest.approx(2, abs=0.01)
