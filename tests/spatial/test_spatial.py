import av
import numpy as np
import pytest
import sofar
import yaml
from pyroomacoustics.experimental import measure_rt60
from scipy.signal import butter, csd, sosfilt

from tdenet import (
    TdenetError,
    encode_spatial,
    estimate_direction,
    read_audio,
    render_spatial,
    stream_spatial,
)
from tdenet.io.geometry import read_positions
from tdenet.io.sofa import read_sofa
from tests.signals import degrees_apart, far_away, write

RATE = 24_000
NOISE = np.random.default_rng(0).normal(0, 0.1, RATE)
STEREO = [far_away(a) / 5e3 for a in (30, -30)]
LINE = [[2, y, 0] for y in (1.6, 0.8, 0, -0.8, -1.6)]


def spatial(folder, *sources, rate=RATE, **room):
    """A file from sources that are `(samples, settings)`."""
    entries = [
        {"file": write(folder / f"{n}.wav", x, rate, subtype="FLOAT").name, **rest}
        for n, (x, rest) in enumerate(sources)
    ]
    (folder / "scene.yaml").write_text(yaml.safe_dump({"sources": entries, "room": room}))
    return encode_spatial(folder / "scene.yaml", folder / "scene.mka")


def play(file, layout="stereo", **options):
    return np.concatenate([block for block, _ in stream_spatial(file, layout, **options)], axis=1)


def azimuth_at_listener(feeds, speakers):
    mics, heard = read_positions("circle:4:0.03"), np.zeros((4, feeds.shape[1]))
    for feed, speaker in zip(feeds, speakers, strict=True):
        if feed.any():
            paths = np.linalg.norm(mics - speaker, axis=1)[:, None]
            turn = np.exp(-2j * np.pi * np.fft.rfftfreq(len(feed), 1 / RATE) * paths / 343)
            heard += np.fft.irfft(np.fft.rfft(feed) * turn, len(feed)) / paths
    result = estimate_direction(heard, RATE, mics=mics, method="gcc-phat", band=(100, 1200))
    return result.sources[0].azimuth_deg


def splatter(heard):
    """The peak above 3 kHz, where a low tone has only its clicks, as a share of the whole peak."""
    treble = sosfilt(butter(8, 3000, "high", fs=RATE, output="sos"), heard)
    return np.abs(treble).max() / np.abs(heard).max()


@pytest.mark.parametrize("direction", [(37, 0), (-112, 20), (163, -10)])
def test_headphones_put_a_source_where_the_hrtf_localizer_finds_it(tmp_path, direction):
    file = spatial(
        tmp_path, (NOISE, dict(zip(("azimuth_deg", "elevation_deg"), direction, strict=True)))
    )
    [found] = estimate_direction(
        render_spatial(file, tmp_path / "ears.wav", "headphones"), hrtf="kemar"
    ).sources
    assert (found.azimuth_deg, found.elevation_deg) == pytest.approx(direction, abs=5)


@pytest.mark.parametrize(
    ("layout", "speakers", "azimuth"),
    [
        ("stereo", STEREO, -12),
        ("5.1", [far_away(a) / 5e3 for a in (30, -30, 0, 0, 110, -110)], 65),
        ("ring:10", read_positions("circle:10:2"), -130),
        ("line:5:0.8", LINE, 29),
    ],
)
def test_speakers_put_a_source_where_an_array_at_the_listener_finds_it(
    tmp_path, layout, speakers, azimuth
):
    feeds = play(spatial(tmp_path, (NOISE, {"azimuth_deg": azimuth})), layout)
    assert degrees_apart(azimuth_at_listener(feeds, speakers), azimuth) < 5


@pytest.mark.parametrize(
    ("layout", "speakers", "azimuth"), [("stereo", STEREO, 30), ("line:5:0.8", LINE, -38)]
)
def test_reverberation_in_pauses_does_not_draw_a_source_to_the_middle(
    tmp_path, layout, speakers, azimuth
):
    bursts = np.tile(np.pad(NOISE[: RATE // 8], (0, RATE // 2)), 3)
    feeds = play(spatial(tmp_path, (bursts, {"azimuth_deg": azimuth})), layout)
    assert degrees_apart(azimuth_at_listener(feeds, speakers), azimuth) < 5


@pytest.mark.parametrize("azimuth", [180, -178.5, 3.5, -4.5])
def test_headphones_keep_front_and_back_near_the_median_plane(tmp_path, azimuth):
    file = spatial(tmp_path, (np.tile(NOISE, 2), {"azimuth_deg": azimuth}), rate=44_100)
    [found] = estimate_direction(play(file, "headphones"), 44_100, hrtf="kemar").sources
    assert degrees_apart(found.azimuth_deg, azimuth) < 5


def test_headphone_reverberation_is_what_the_head_hears_in_a_diffuse_field(tmp_path):
    def octaves(frequencies, left, right, cross):
        bands = np.digitize(frequencies, 150 * 2 ** np.arange(7))
        power, shared = (np.bincount(bands, x.real)[1:-1] for x in (left + right, 2 * cross))
        return 10 * np.log10(power / power.sum()), shared / power

    ears = play(spatial(tmp_path, ([0.5], {"diffuse": 1}), rt60_s=2), "headphones")
    kemar, pairs = read_sofa(), [(0, 0), (1, 1), (0, 1)]
    frequencies, measured = (
        np.fft.rfftfreq(2048, 1 / kemar.rate),
        np.fft.rfft(kemar.responses, 2048),
    )
    # Its directions are spread about evenly, and unrelated sounds add in power.
    field = [(measured[:, a].conj() * measured[:, b]).mean(0) for a, b in pairs]
    heard = [csd(ears[a], ears[b], RATE, nperseg=2048) for a, b in pairs]
    levels, coherences = octaves(heard[0][0], *(spectrum for _, spectrum in heard))
    true_levels, true_coherences = octaves(frequencies, *field)
    assert levels == pytest.approx(true_levels, abs=1.5)
    assert coherences == pytest.approx(true_coherences, abs=0.2)


@pytest.mark.parametrize("rt60", [0.2, 0.7, 2.5])
def test_the_reverberation_has_its_time_and_its_share_of_the_power(tmp_path, rt60):
    file = spatial(tmp_path, ([0.5], {"diffuse": 0.3}), rt60_s=rt60)
    *direct, diffuse = play(file, "5.1", diffuse_channel=True)
    assert measure_rt60(diffuse, RATE, decay_db=30) == pytest.approx(rt60, rel=0.1)
    assert (np.square(direct).sum(), np.square(diffuse).sum()) == pytest.approx(
        (0.175, 0.075), rel=0.2
    )
    assert np.flatnonzero(np.abs(direct).max(1)).tolist() == [2]
    left, right = play(file)[:, 1:]
    assert abs(np.corrcoef(left, right)[0, 1]) < 0.25


def test_gain_distance_start_and_delay_are_exact(tmp_path):
    dry = {"diffuse": 0, "azimuth_deg": 30}
    moved = {
        "diffuse": 0,
        "azimuth_deg": -30,
        "gain_db": 6.0206,
        "distance_m": 4,
        "start_s": 0.5,
        "delay_ms": 10,
    }
    left, right = play(spatial(tmp_path, (20 * NOISE[:999].clip(-0.1, 0.1), dry), (NOISE, moved)))
    assert left[:999] == pytest.approx(20 * NOISE[:999].clip(-0.1, 0.1), abs=1e-5)
    assert right[12_240:][:RATE] == pytest.approx(NOISE / 2, abs=1e-5)


@pytest.mark.parametrize("layout", ["stereo", "ring:7", "headphones"])
def test_sudden_changes_do_not_click(tmp_path, layout):
    tone = 0.3 * np.sin(2 * np.pi * 317 * np.arange(2 * RATE) / RATE) * np.hanning(2 * RATE) ** 2
    before = {"azimuth_deg": 80, "distance_m": 1, "gain_db": 0, "diffuse": 0, "delay_ms": 0}
    after = {"azimuth_deg": -140, "distance_m": 3, "gain_db": 6, "diffuse": 0.6, "delay_ms": 123}
    keys = [
        {"time_s": 0.9, **before},
        {"time_s": 0.9, **after},
        {"time_s": 1.5, "azimuth_deg": 200, "delay_ms": 120},
    ]
    room = [
        {"time_s": 1.2, "rt60_s": 2, "predelay_ms": 0},
        {"time_s": 1.2, "rt60_s": 0.2, "predelay_ms": 51},
    ]
    heard = play(spatial(tmp_path, (tone, {"keyframes": keys}), keyframes=room), layout)
    assert splatter(heard) < 2e-3


def test_a_tone_that_circles_and_recedes_reaches_two_bare_ears_as_physics_says(tmp_path):
    def tone(time):
        return 0.5 * np.sin(2 * np.pi * 500 * time) * np.sin(np.pi * time.clip(0, 3) / 3) ** 2

    def ear_delays(azimuth_deg):
        return 0.09 / 343 * (1 + np.outer([-1, 1], np.sin(np.radians(azimuth_deg))))

    head, azimuths = sofar.Sofa("SimpleFreeFieldHRIR"), np.arange(0, 360, 5)
    head.SourcePosition = [[azimuth, 0, 1] for azimuth in azimuths]
    head.Data_IR, head.Data_SamplingRate = np.tile(np.eye(1, 256), (72, 2, 1)), RATE
    head.Data_Delay = RATE * ear_delays(azimuths).T
    sofar.write_sofa(str(tmp_path / "head.sofa"), head)
    time = np.arange(3 * RATE) / RATE
    end = {"time_s": 3, "azimuth_deg": 540, "distance_m": 4, "delay_ms": 3000 / 343}
    file = spatial(tmp_path, (tone(time), {"diffuse": 0, "keyframes": [end]}))
    heard = play(file, "headphones", hrtf=tmp_path / "head.sofa")
    lead = 0.001  # What HrtfSet keeps before the first arrival.
    late = time - lead - ear_delays(180 * time)
    expected = tone(late - late / 343) / (1 + time) / 2**0.5
    assert np.abs(heard[:, : len(time)] - expected).max() < 0.02 * np.abs(expected).max()
    assert splatter(heard) < 1e-4


@pytest.mark.parametrize("layout", ["line:3:1", "headphones"])
def test_the_size_of_a_batch_leaves_no_trace(tmp_path, layout, monkeypatch):
    keys = [
        {"time_s": 0.3, "azimuth_deg": 170, "elevation_deg": 60, "delay_ms": 4},
        {"time_s": 0.32, "delay_ms": 90, "diffuse": 0.5},
    ]
    room = [{"time_s": 0.5, "rt60_s": 0.1, "predelay_ms": 10}]
    file = spatial(tmp_path, (NOISE[:9000], {"keyframes": keys}), rt60_s=0.2, keyframes=room)
    batched = play(file, layout)
    monkeypatch.setattr("tdenet.spatial.renderer._BATCH_BLOCKS", 1)
    assert np.abs(play(file, layout) - batched).max() < 1e-5


def test_a_near_speaker_that_waits_for_a_far_one_is_not_cut_off(tmp_path):
    np.savetxt(tmp_path / "far.txt", [[0, 3.43, 0], [343 / 4 + 3.43, 0, 0]])
    file = spatial(tmp_path, (NOISE, {"azimuth_deg": 90, "diffuse": 0}))
    near, _ = play(file, tmp_path / "far.txt")
    assert near[RATE // 4 :][:RATE] == pytest.approx(NOISE / 26, abs=1e-5)


def test_the_reverberation_fades_out_and_is_not_cut(tmp_path):
    heard = play(spatial(tmp_path, (NOISE, {"diffuse": 1})))
    assert 0 < np.abs(heard[:, -5:]).max() < 0.01 * np.abs(heard[:, -RATE // 50 :]).max()


def test_a_moving_source_is_followed(tmp_path):
    file = spatial(
        tmp_path,
        (
            np.tile(NOISE, 2),
            {"azimuth_deg": 100, "diffuse": 0, "keyframes": [{"time_s": 2, "azimuth_deg": 20}]},
        ),
    )
    frames = estimate_direction(
        play(file, "headphones"), RATE, hrtf="kemar", window=0.1, hop=0.5
    ).frames[:4]
    assert [f.sources[0].azimuth_deg for f in frames] == pytest.approx([98, 78, 58, 38], abs=5)


def test_an_ordinary_player_gets_the_stereo_mix(tmp_path, cli):
    file = spatial(
        tmp_path, (NOISE, {"azimuth_deg": 20, "name": "hiss"}), (NOISE[:5000], {"start_s": 1.5})
    )
    with av.open(str(file)) as container:
        assert container.streams.best("audio").index == 0
        assert [stream.metadata["title"] for stream in container.streams] == ["mix", "hiss", "1"]
    assert cli("spatial", "render", file, tmp_path / "out.wav")[0] == 0
    mix, rendered = read_audio(file)[0], read_audio(tmp_path / "out.wav")[0]
    assert rendered == pytest.approx(mix, abs=1e-4)
    assert str(tmp_path).encode() not in file.read_bytes()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sources: [{file: 0.wav, azimuth: 3}]", "did you mean 'azimuth_deg'"),
        ("sources: [{file: 1.wav}]", "there is no file '1.wav'"),
        ("sources: [{file: 0.wav, channel: 1}]", "has channels 0 to 0"),
        ("sources: [{file: 0.wav, keyframes: [{time_s: 2}, {time_s: 1}]}]", "in the order"),
        ("sources: [{file: 0.wav}]\nroom: {rt60_s: 0}", "room.rt60_s"),
    ],
)
def test_a_wrong_scene_names_its_cause_and_writes_nothing(tmp_path, text, cause):
    write(tmp_path / "0.wav", NOISE)
    (tmp_path / "scene.yaml").write_text(text)
    with pytest.raises(TdenetError, match=cause):
        encode_spatial(tmp_path / "scene.yaml", tmp_path / "out.mka")
    assert len(list(tmp_path.iterdir())) == 2


def test_a_cut_file_and_a_plain_one_are_errors(tmp_path):
    file = spatial(tmp_path, (NOISE, {}))
    file.write_bytes(file.read_bytes()[:-40_000])
    for path, cause in ((file, "truncated"), (tmp_path / "0.wav", "holds no scene")):
        with pytest.raises(TdenetError, match=cause):
            render_spatial(path, tmp_path / "out.wav")
    assert not (tmp_path / "out.wav").exists()


def test_a_scene_as_people_type_it(tmp_path):
    write(tmp_path / "0.wav", NOISE)
    text = "Sources:\n- file: 0.wav\n  Name: 1\n  azimuth_deg: 030\n  diffuse: 0,0\n  keyframes:\n"
    (tmp_path / "s.yaml").write_text(text + "  - {time_s: '0:01', gain_db: -60}\nroom:\n")
    left, right = play(encode_spatial(tmp_path / "s.yaml", tmp_path / "s.mka"))
    assert (right.any(), left[:500].std() > 0.07, left[-2000:].std() < 1e-3) == (False, True, True)


@pytest.mark.parametrize("angle", [75, 90])
def test_a_wide_pair_shares_what_is_ahead(tmp_path, angle):
    np.savetxt(tmp_path / "pair.txt", [far_away(angle) / 1e4, far_away(-angle) / 1e4])
    left, right = play(spatial(tmp_path, (NOISE, {"diffuse": 0})), tmp_path / "pair.txt")
    assert left == pytest.approx(right, abs=1e-5)


def test_the_reverberation_of_5_1_comes_from_all_around(tmp_path):
    powers = np.square(play(spatial(tmp_path, (NOISE, {"diffuse": 1})), "5.1")).sum(1)
    forward = np.cos(np.radians([30, -30, 0, 0, 110, -110])) @ powers / powers.sum()
    assert abs(forward) < 0.2  # Equal shares would give 0.41.
