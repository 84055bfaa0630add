"""The meetings that TrackNet trains on, its two objectives, and its export."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from pytest import approx

import tdenet
from tdenet.activity import FRAME, lag_shares
from tdenet.data.batches import Sources
from tdenet.data.corpora import open_corpora
from tdenet.data.meetings import Meetings
from tdenet.estimators import TrackNet
from tdenet.io.geometry import read_positions
from tdenet.training.losses import ActivityLoss
from tdenet.training.losses.activity import activity_targets
from tdenet.training.recipe import load_recipe
from tests.tracks.scenes import RATE, RING, in_the_open, speech

_PLAIN = [
    "data.rooms={count: 24, rt60: [0.12, 0.15], spacing: [0.3, 0.4], rare_share: 0, heads: 0}",
    "data.clip_lengths={32768: 1}",
    "data.batch_size=3",
    "data.reference_length=16384",
    "data.lab_signals=0",
    "data.meetings={sources: [0, 1, 0, 0, 0], steady: 0, stems: true, position_error: 0}",
]


def meetings(voices, *overrides):
    settings = load_recipe("tracknet", [*_PLAIN, *overrides]).data
    return Meetings(settings, open_corpora(voices, held_out=0.1)[0], seed=0)


@pytest.mark.parametrize("moving", [0, 1])
def test_the_labels_are_the_delays_that_plain_gcc_finds(voices, moving):
    errors, travelled = [], []
    for number in range(4):
        sources = meetings(voices, f"data.meetings.moving={moving}")[number].sources
        spectra = torch.fft.rfft(
            sources.stems[:, 0].unflatten(-1, (-1, FRAME)) * torch.hann_window(FRAME)
        )
        cross = spectra[:, 1] * spectra[:, 0].conj()
        peaks = torch.fft.irfft(cross.sgn(), 8 * FRAME).roll(4 * FRAME, -1).argmax(-1)
        found = (peaks - 4 * FRAME) / (8 * RATE)
        errors += (found - sources.delays[:, 0])[sources.sounding[:, 0]].abs().tolist()
        travelled += sources.delays[:, 0].std(-1).tolist()
    assert np.percentile(errors, 70) < 3e-5
    assert (np.mean(travelled) > 3e-5) == moving


def test_a_batch_depends_on_its_number_alone(voices):
    first, second = meetings(voices), meetings(voices)
    assert not torch.equal(first[0].clips, first[1].clips)
    assert torch.equal(first[1].clips, second[1].clips)


def test_a_target_is_held_then_tolerated_then_gone_and_a_steady_sound_has_its_own_row():
    sounding = torch.stack([torch.arange(12) < 3, torch.ones(12, dtype=torch.bool)])[None]
    delays = torch.tensor([6e-4, -3e-4])[None, :, None].expand(1, 2, 12)
    steadiness = torch.tensor([0.0, 1])[None, :, None].expand(1, 2, 12)
    target, weight = activity_targets(
        Sources(torch.tensor([1e-3]), delays, sounding, steadiness, None)
    )
    assert lag_shares()[target[0, 0].argmax(-1)].tolist() == approx([0.6, -0.3])
    assert target[0, :, 0, 30].tolist() == approx([1] * 5 + [0] * 7, abs=1e-4)
    assert weight[0, :, 0, 30].tolist() == approx([1] * 5 + [0] * 4 + [1] * 3, abs=1e-4)
    assert target[0, :, 0, 15].max() < 1e-4


def test_the_label_free_loss_reads_no_label_and_agrees_with_the_labels(voices):
    batch, shipped = (
        meetings(voices, "data.meetings.moving=0")[1],
        tdenet.load_estimator("tracknet"),
    )
    blank = batch.sources._replace(
        delays=torch.nan * batch.sources.delays, sounding=~batch.sources.sounding
    )
    with torch.no_grad():
        taught = ActivityLoss(teacher="gcc-phat")(shipped, batch._replace(sources=blank))
        assert taught.item() == approx(ActivityLoss()(shipped, batch).item(), rel=0.4)


def test_a_new_network_learns_where_the_source_is(voices):
    supply, network, loss = (
        meetings(voices, "data.meetings.stems=false"),
        TrackNet(),
        ActivityLoss(),
    )
    batches, optimizer = [supply[0], supply[1]], torch.optim.Adam(network.parameters(), 0.01)
    before = loss(network, batches[0]).item()
    for step in range(30):
        optimizer.zero_grad()
        loss(network, batches[step % 2]).backward()
        optimizer.step()
    assert loss(network, batches[0]) < 0.6 * before


@pytest.fixture(scope="module")
def graph(tmp_path_factory):
    return tdenet.export_model("tracknet", tmp_path_factory.mktemp("export") / "tracknet.onnx")


AUDIO = in_the_open(RING, (speech(2), 70), (speech(2, (0.7, 2), seed=1), -60))


def test_the_graph_carries_its_state_from_frame_to_frame(graph):
    session = onnxruntime.InferenceSession(graph)
    pairs = AUDIO[[[0, 1], [0, 2]], : 20 * FRAME]
    max_delay_ms = np.float32([0.0707, 0.1]) / 0.343
    state, found = np.zeros((2, session.get_inputs()[2].shape[1]), np.float32), []
    for audio in np.split(pairs, 20, axis=-1):
        inputs = {"audio": audio, "max_delay_ms": max_delay_ms, "state": state}
        activity, state = session.run(["activity", "next_state"], inputs)
        found.append(activity)
    network = tdenet.load_estimator(graph)
    logits, _ = network.step(torch.from_numpy(pairs), torch.from_numpy(max_delay_ms) / 1000)
    assert np.stack(found, axis=1) == approx(logits.sigmoid().detach().numpy(), abs=2e-3)
    assert np.max(found) > 0.7


def test_the_example_tracks_with_onnx_runtime_and_numpy_alone(graph, tmp_path):
    np.savetxt(tmp_path / "mics.csv", read_positions(RING), delimiter=",")
    script = Path(__file__).parents[2] / "examples" / "track_onnx.py"
    assert "tdenet" not in script.read_text().split('"""')[2]
    command = [sys.executable, script, graph, tmp_path / "mics.csv"]
    samples = (AUDIO.T * 20_000).astype("<i2").tobytes()
    lines = subprocess.run(command, input=samples, capture_output=True, check=True).stdout.decode()
    last = {words[3]: float(words[5][:-1]) for words in map(str.split, lines.splitlines())}
    assert last == approx({"0": 70, "1": -60}, abs=5)
