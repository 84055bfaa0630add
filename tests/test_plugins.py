import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import tdenet
from tdenet import ModelError, TdenetError, estimate_delay, load_estimator
from tdenet.data import layouts
from tdenet.estimators import Estimator, Gcc, Separated, StereoCRW, save_estimator
from tdenet.estimators.encoders import Encoder, SpectralEncoder
from tdenet.training.losses import Loss
from tests.signals import delayed_pair, write

EXAMPLE = Path(__file__).parents[1] / "examples/plugin"
ENTRY_POINTS = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]["entry-points"]
PAIR = delayed_pair(5 / 16_000, seconds=0.3, snr_db=10)


class Packages:
    """Installs the example as pip would, and takes it away again."""

    def __init__(self, folder):
        self.folder, self.record = folder, folder / "tdenet_example-1.0.dist-info"
        self.kinds = {family: dict(family.kinds) for family in (Estimator, Encoder, Loss)}

    def install(self, groups=ENTRY_POINTS):
        self.record.mkdir(parents=True)
        shutil.copytree(EXAMPLE / "tdenet_example", self.folder / "tdenet_example")
        (self.record / "METADATA").write_text("Name: tdenet-example\nVersion: 1.0\n")
        lines = [f"[{g}]\n" + "".join(f"{k} = {v}\n" for k, v in groups[g].items()) for g in groups]
        (self.record / "entry_points.txt").write_text("".join(lines))
        sys.path.insert(0, str(self.folder))
        layouts._readers.cache_clear()

    def remove(self):
        sys.path[:] = [entry for entry in sys.path if entry != str(self.folder)]
        for name in [name for name in sys.modules if name.startswith("tdenet_example")]:
            del sys.modules[name]
        for family, kinds in self.kinds.items():
            family.kinds = dict(kinds)
        layouts._readers.cache_clear()


@pytest.fixture
def packages(tmp_path):
    yield (packages := Packages(tmp_path / "site"))
    packages.remove()


def test_an_estimator_works_by_name_and_its_file_names_the_missing_package(packages, cli, tmp_path):
    packages.install()
    assert "sign-correlation" in tdenet.methods() and "tdenet_example" not in sys.modules
    status, output, _ = cli(
        "delay", write(tmp_path / "a.wav", PAIR), "--method", "sign-correlation"
    )
    assert (status, "0.31" in output) == (0, True)
    stored = tdenet.convert_model("sign-correlation", tmp_path / "m.safetensors")
    assert load_estimator(stored, sharpness=2).config()["sharpness"] == 2
    packages.remove()
    with pytest.raises(ModelError, match="'sign-correlation' comes from the package 'tdenet-exam"):
        load_estimator(stored)


def test_a_recipe_names_an_encoder_a_loss_and_a_corpus_reader(packages, voices, tmp_path):
    packages.install()
    (audio := tmp_path / "audio").mkdir()
    for number, file in enumerate(sorted(voices.glob("*/*.flac"))):
        shutil.copy(file, audio / (f"s{number // 2}_take{number}.flac" if number else "tone.flac"))
    entries = layouts.list_entries(audio, "takes")
    assert (len(entries), len({entry.group for _, entry in entries})) == (11, 6)
    overrides = ["trainer.max_steps=2", "data.rooms.count=12", "data.batch_size=4"]
    model = tdenet.train(EXAMPLE / "recipe.yaml", audio, tmp_path / "run", overrides=overrides)
    assert load_estimator(model).provenance["audio_minutes"]["main"] < 11 * 4 / 60
    assert estimate_delay(PAIR, 16_000, method=model).delay == pytest.approx(5 / 16_000, abs=3e-5)
    with pytest.raises(TdenetError, match="no file that the timit reader takes"):
        tdenet.train("stereocrw", audio, tmp_path / "other", overrides=["corpus=timit"])
    packages.remove()
    with pytest.raises(ModelError, match="'filter-bank' comes from the package 'tdenet-example'"):
        load_estimator(model)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("tdenet_example.gone:Class", "does not load: ModuleNotFoundError"),
        ("tdenet_example.estimator:SignCorrelation", 'with kind="mine"'),
        ("tdenet_example.corpus:read_take", "must be a subclass of Estimator"),
    ],
)
def test_a_faulty_plugin_is_named_and_harms_no_other_method(packages, target, message):
    packages.install({"tdenet.estimators": {"mine": target}})
    with pytest.raises(TdenetError, match=message):
        load_estimator("mine")
    assert load_estimator("gcc-phat").name == "gcc"


class Mirrored(Gcc):
    def gather(self, pairs, search):
        return super().gather(pairs.flip(1), search)


class Unnamed(SpectralEncoder):
    pass


def test_what_would_come_back_as_something_else_is_not_stored(tmp_path):
    assert estimate_delay(PAIR, 16_000, method=Mirrored()).delay < 0
    with_encoder = StereoCRW()
    with_encoder.encoder = Unnamed()
    refused = {
        "Mirrored .* no kind of its own": Mirrored(),
        "Unnamed .* no kind of its own": with_encoder,
        "separator is code": Separated(np.copy, Gcc()),
    }
    for message, estimator in refused.items():
        with pytest.raises(ModelError, match=message):
            save_estimator(estimator, tmp_path / "m.safetensors")
    assert not list(tmp_path.iterdir())


def test_a_kind_has_one_class_which_a_notebook_may_define_again(packages):
    with pytest.raises(TdenetError, match=r"Rival cannot have the kind 'gcc': .*\.Gcc has it"):

        class Rival(Gcc, kind="gcc"):
            pass

    for _ in range(2):

        class Mine(Gcc, kind="mine"):
            pass

    assert (Estimator.kinds["gcc"], Estimator.kinds["mine"]) == (Gcc, Mine)
