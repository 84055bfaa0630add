import numpy as np
import pytest
import torch

import tdenet
from tdenet.data.synthetic import voice
from tdenet.io.geometry import read_positions
from tdenet.pipeline.checks import ChannelChecker
from tdenet.scores import Search
from tests.signals import far_away, heard_at, tune, write

RATE = 16_000
RING = read_positions("circle:5:0.1")
NOISE = heard_at(RING, far_away(60))


def gains(*values):
    return np.array(values, np.float32)[:, None]


@pytest.mark.parametrize(
    ("factors", "inverted", "silent"),
    [
        ((1, 1, 1, 1, 1), [], []),
        ((-1, 1, 1, 1, 1), [0], []),
        ((-1, 1, 0, 1, 1), [0], [2]),
        ((0, -1, 1, 1, 0), [1], [0, 4]),
        ((1, -1, 1, -1, 1), [1, 3], []),
    ],
)
def test_the_minority_is_inverted_whichever_channel_is_the_reference(factors, inverted, silent):
    checker, clean = ChannelChecker(Search(RATE)), torch.from_numpy(NOISE * abs(gains(*factors)))
    checker.check(torch.zeros_like(clean)[None])
    [corrected] = checker.check(torch.from_numpy(NOISE * gains(*factors))[None]).audio
    torch.testing.assert_close(corrected, clean)
    assert [warning.split(",")[0] for warning in checker.status.warnings(range(5))] == [
        *(f"channel {channel} has inverted polarity" for channel in inverted),
        *(f"channel {channel} is silent" for channel in silent),
    ]


def test_a_warning_counts_channels_as_the_input_does():
    audio = np.concatenate([NOISE[:2], NOISE * gains(1, 1, 1, -1, 1)])
    result = tdenet.estimate_direction(audio, RATE, mics=RING, channels=range(2, 7))
    assert result.warnings[-1].startswith("channel 5 has inverted")


def test_an_inverted_microphone_makes_no_false_harmonic_source():
    audio = heard_at(RING, far_away(60), seconds=1, sound=voice(RATE, np.random.default_rng(0)))
    clean, faulty = (
        tdenet.track_harmonics(audio * factors, RATE, mics=RING, elevation_deg=0)
        for factors in (1, gains(1, 1, -1, 1, 1))
    )
    assert any(frame.sources for frame in clean.frames)
    assert faulty.frames == clean.frames
    assert faulty.warnings == ("channel 2 has inverted polarity, which is allowed for",)


def test_the_first_windows_of_a_file_get_the_polarity_that_later_sound_shows():
    audio = heard_at(RING, far_away(60), seconds=1)
    audio[:, :4000] += 8 * audio.std() * np.random.default_rng(0).standard_normal((5, 4000))
    clean, faulty = (
        tdenet.estimate_direction(audio * factors, RATE, mics=RING, window=0.05, method="gcc-phat")
        for factors in (1, gains(1, 1, -1, 1, 1))
    )
    assert faulty.frames == clean.frames


@pytest.mark.parametrize("method", ["vss", "popi", "anls"])
def test_a_dead_microphone_leaves_the_amplitude_of_a_harmonic(method):
    note = sum(np.sin(2 * np.pi * 220 * k * np.arange(4000) / RATE) for k in (1, 2, 3))
    audio = heard_at(RING, far_away(60), sound=note)
    clean, faulty = (
        tdenet.track_harmonics(audio * factors, RATE, mics=RING, method=method, elevation_deg=0)
        .frames[4]
        .sources[0]
        .harmonics[0]
        for factors in (1, gains(1, 0, 1, 1, 1))
    )
    assert faulty == pytest.approx(clean, rel=0.03)


@pytest.mark.parametrize(
    ("channels", "factor", "phrase"),
    [
        (2, 0, "one or both channels are silent"),
        (5, 0, "fewer than two channels hold sound"),
        (2, 1, "both channels are identical"),
        (5, 1, "all channels are identical"),
    ],
)
def test_warnings_keep_the_phrases_that_programs_match(channels, factor, phrase):
    checker = ChannelChecker(Search(RATE))
    checker.check(torch.from_numpy(factor * NOISE[[0] * channels])[None])
    assert phrase in checker.status.warnings(range(channels))[0]


def test_one_live_microphone_gives_no_harmonic_direction():
    audio = tune(0.2, 0) * gains(0, 0, 1, 0, 0)
    result = tdenet.track_harmonics(audio, RATE, mics=RING, method="anls", elevation_deg=0)
    assert not any(frame.sources for frame in result.frames)
    assert "silent" in result.warnings[0]


def test_devices_name_an_inverted_a_silent_and_a_copied_recording():
    sound = tune(6, 0)
    recordings = [sound, -sound[4000:], sound[1000:], np.zeros_like(sound)]
    result = tdenet.locate_devices(recordings, RATE)
    assert result.offsets[:3] == pytest.approx([0, 0.25, 0.0625], abs=1e-4)
    assert (result.warnings[0], result.warnings[-1]) == (
        "device 3 is silent, and shares no sound with the rest",
        "device 1 has inverted polarity, which is allowed for",
    )
    assert (
        "device 0 and device 1 are identical" in tdenet.locate_devices([sound] * 2, RATE).warnings
    )


def test_an_inverted_channel_does_not_cancel_a_track(tmp_path, caplog):
    library, sound = tdenet.Library(tmp_path / "a.db", create=True), tune(5, 0)
    library.add(write(tmp_path / "a.wav", sound))
    match = tdenet.identify(library, sound[RATE:] * gains(1, -1), RATE)
    assert match.offset == pytest.approx(1, abs=0.02)
    assert "channel 1 has inverted polarity" in caplog.text
