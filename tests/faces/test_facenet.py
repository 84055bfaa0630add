"""The paper's audio-visual model, against networks built from facenet-pytorch and torchvision."""

import numpy as np
import pytest
import torch
from facenet_pytorch import InceptionResnetV1
from facenet_pytorch.models import inception_resnet_v1
from torchvision.transforms.functional import normalize

from tdenet import ModelError, RecipeError, load_estimator, train
from tdenet.data.people import PeopleSettings, find_people
from tdenet.estimators import AudioVisual
from tdenet.estimators.faces import FaceNet
from tdenet.io.faces import find_face
from tdenet.training.faces import cached_freeze, load_face_weights
from tests.estimators.checkpoints import (
    as_vision_network,
    audio_network,
    published_state,
    save_published,
)
from tests.signals import delayed_pair


@pytest.fixture(scope="module")
def vggface2():
    network = InceptionResnetV1(classify=True, num_classes=8631)
    for layer in network.modules():
        layer.momentum = 1.0
    network(torch.randn(2, 3, 160, 160))  # Gives the batch norms statistics of their own.
    return network.eval().requires_grad_(False)


def test_the_published_weights_embed_like_the_libraries_networks(vggface2, portrait, tmp_path):
    vision = InceptionResnetV1(classify=True, num_classes=8631).eval()
    vision.load_state_dict(vggface2.state_dict())
    vision = as_vision_network(vision).requires_grad_(False)
    audio = audio_network(fused=True).eval().requires_grad_(False)
    state = published_state(audio_net=audio, vision_net=vision)
    save_published(tmp_path / "av.pth.tar", state, numpy_version=1)

    crop = torch.from_numpy(find_face(portrait, "wide"))[None] / 255
    face = vision(normalize(crop, [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]))
    audio.layer2.register_forward_hook(
        lambda _, __, x: torch.cat([x, face[..., None, None].repeat(1, 1, *x.shape[2:])], 1)
    )
    pair = torch.from_numpy(delayed_pair(1e-4, seconds=0.2))
    spectra = torch.stft(pair[0, :-2], 256, 160, window=torch.hann_window(256), return_complex=True)
    expected = audio(torch.stack([spectra.real.T, spectra.imag.T])[None, :, :-1, :-1])[0]
    with torch.no_grad():
        found, _ = load_estimator(tmp_path / "av.pth.tar", face=portrait)._encode(pair[None], 2, 1)
    torch.testing.assert_close(found[0, 0], expected / expected.norm(), atol=1e-5, rtol=0)


def test_the_papers_recipe_trains_on_frozen_weights_from_a_file(vggface2, people, tiny, tmp_path):
    torch.save(vggface2.state_dict(), weights := tmp_path / "vggface2.pt")
    smaller = ["data.batch_size=2", "loss.nodes=13", "trainer.max_steps=1", "trainer.workers=0"]
    overrides = [*tiny, *smaller, f"face_weights={weights}"]
    model = train("paper-audio-visual-long", people, tmp_path / "run", overrides=overrides)
    weights.unlink()
    for name, tensor in load_estimator(model).faces.trunk.state_dict().items():
        assert torch.equal(tensor, vggface2.state_dict()[name])


def test_the_libraries_download_is_used_and_its_failure_is_an_error(
    vggface2, tmp_path, monkeypatch
):
    def unreachable(url, path):
        raise OSError("offline")

    encoder = FaceNet()
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    monkeypatch.setattr(inception_resnet_v1, "download_url_to_file", unreachable)
    with pytest.raises(RecipeError, match="could not be fetched"):
        load_face_weights(encoder, "vggface2")
    monkeypatch.setattr(
        inception_resnet_v1,
        "download_url_to_file",
        lambda _, path: torch.save(vggface2.state_dict(), path),
    )
    load_face_weights(encoder, "vggface2")
    assert torch.equal(encoder.trunk.block8.conv2d.weight, vggface2.block8.conv2d.weight)


def test_random_face_weights_are_never_used():
    with pytest.raises(ModelError, match="random weights"):
        AudioVisual(faces={"kind": "facenet"}).facing(torch.from_numpy(np.zeros((1, 3, 160, 160))))


@pytest.mark.parametrize(("options", "crop"), [({}, "tight"), ({"crop": "wide"}, "wide")])
def test_training_crops_faces_as_the_encoder_asks(people, options, crop):
    with torch.device("meta"):
        encoder = FaceNet(**options)
    encoder.trunk, encoder.freeze = None, lambda crops: crops
    voices, faces = find_people([people], PeopleSettings(), cached_freeze(encoder))
    expected = find_face(voices[0].path(0).with_name("face.png"), crop)
    np.testing.assert_array_equal(faces[0][0], expected)
