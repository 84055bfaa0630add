import json
import subprocess
import sys

import numpy as np
import pytest
import torch

from tdenet import ModelError, TdenetError, estimate_delay, export_model, load_estimator
from tdenet.estimators import Estimator
from tests.signals import delayed_pair

WITHOUT_TORCH = """
import json, sys
import numpy, onnxruntime
session = onnxruntime.InferenceSession(sys.argv[1])
batches = numpy.load(sys.argv[2]).values()
answers = [session.run(["delay_ms", "confidence"], {"audio": audio}) for audio in batches]
assert "torch" not in sys.modules
print(json.dumps(numpy.concatenate(answers, axis=1).T.tolist()))
"""


def traits(estimator):
    """What an estimator tells the heads about itself."""
    plain = (
        name for name, value in vars(Estimator).items() if isinstance(value, str | float | bool)
    )
    names = {name for name in plain if not name.startswith("_")} - {"exportable"}
    return {name: getattr(estimator, name) for name in names}


def batches(rate, reach):
    def pairs(count, seconds):
        delays = np.linspace(-reach, 0.7 * reach, count)
        return np.array(
            [delayed_pair(d, rate, seconds, band=(100, 4000), snr_db=3) for d in delays]
        )

    return [pairs(1, 0.072), pairs(5, 0.3137), pairs(1, 2.5) * np.float32([[1], [-1]])]


def expected(method, audio, rate, **options):
    results = [
        estimate_delay(pair, rate, method=method, **options) for batch in audio for pair in batch
    ]
    return np.array([(1000 * result.delay, result.confidence) for result in results])


@pytest.mark.parametrize(
    ("method", "rate", "max_delay"),
    [("pairnet", 16_000, 1.5e-3), ("stereocrw", 44_100, 1.5e-3), ("gcc-phat", 48_000, 0.02)],
)
def test_onnx_runtime_alone_gives_the_same_delay(tmp_path, method, rate, max_delay):
    graph = export_model(method, tmp_path / "m.onnx", rate=rate, max_delay=max_delay)
    audio = batches(rate, 0.8 * max_delay)
    np.savez(tmp_path / "audio.npz", *audio)
    command = [sys.executable, "-c", WITHOUT_TORCH, graph, tmp_path / "audio.npz"]
    found = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    reference = expected(method, audio, rate, max_delay=max_delay)
    np.testing.assert_allclose(found, reference, atol=0.002)
    np.testing.assert_allclose(
        expected(graph, audio, rate, max_delay=max_delay), reference, atol=0.002
    )
    assert traits(load_estimator(graph)) == traits(load_estimator(method))
    assert b"site-packages" not in graph.read_bytes()
    with pytest.raises(ModelError, match="this graph searches"):
        estimate_delay(audio[1][0], rate, method=graph, max_delay=2 * max_delay)


def test_torch_export_gives_the_same_delay(tmp_path):
    graph, audio = export_model("pairnet", tmp_path / "m.pt2"), batches(16_000, 1e-3)
    module = torch.export.load(graph).module()
    found = torch.cat([torch.stack(module(torch.from_numpy(batch))[:2], -1) for batch in audio])
    reference = expected("pairnet", audio, 16_000)
    np.testing.assert_allclose(found, reference, atol=0.002)
    np.testing.assert_array_equal(expected(graph, audio, 16_000), reference)
    assert module(torch.zeros(1, 2, 1152))[0].isnan().all()


@pytest.mark.parametrize(
    ("method", "name", "cause"),
    [("pairnet", "m.txt", "name the export"), ("paper-gcc-phat", "m.onnx", "cannot be exported")],
)
def test_mistakes_are_explained(tmp_path, method, name, cause):
    with pytest.raises(TdenetError, match=cause):
        export_model(method, tmp_path / name)
