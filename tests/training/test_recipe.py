import pytest

from tdenet import TdenetError
from tdenet.training.recipe import load_recipe, recipe_path


def test_overrides_reach_nested_keys_and_read_scientific_notation():
    recipe = load_recipe(
        "stereocrw", ["optimizer.lr=1e-4", "model.encoder.layers=2", "data.augment.snr_db=[5, 9]"]
    )
    assert (recipe.optimizer.lr, recipe.data.augment.snr_db) == (1e-4, (5, 9))
    assert recipe.model["encoder"] == load_recipe("stereocrw").model["encoder"] | {"layers": 2}


def test_a_recipe_extends_another_and_a_new_kind_starts_afresh(tmp_path):
    (tmp_path / "mine.yaml").write_text("extends: stereocrw\nseed: 7\nloss: {kind: paper-walk}\n")
    recipe = load_recipe(tmp_path / "mine.yaml")
    assert (recipe.seed, recipe.loss, recipe.data) == (
        7,
        {"kind": "paper-walk"},
        load_recipe("stereocrw").data,
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_recipe_saved_on_windows_reads_the_same(tmp_path, encoding):
    text = "# café\n" + recipe_path("stereocrw").read_text()
    (tmp_path / "r.yaml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_recipe(tmp_path / "r.yaml") == load_recipe("stereocrw")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("optimiser.lr=1", "did you mean 'optimizer'"),
        ("data.augment.snr=[0, 1]", "data.augment: unknown key 'snr'; did you mean 'snr_db'"),
        ("optimizer.lr=0,001", "optimizer.lr: .* not '0,001'"),
        ("data.rooms.rt60=[0.9, 0.1]", r"\[low, high\]"),
        ("lr", "an override looks like"),
    ],
)
def test_a_wrong_override_is_explained(override, message):
    with pytest.raises(TdenetError, match=message):
        load_recipe("stereocrw", [override])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nseed: 2", "line 2: 'seed' appears twice"),
        ("seed: !!python/object/apply:os.getpid []", "line 1: could not determine a constructor"),
        ("extends: r.yaml", "extends itself"),
        ("", "is a YAML mapping"),
    ],
)
def test_a_wrong_file_is_explained(tmp_path, text, message):
    (tmp_path / "r.yaml").write_text(text)
    with pytest.raises(TdenetError, match=message):
        load_recipe(tmp_path / "r.yaml")


@pytest.mark.parametrize(
    ("name", "window"), [("paper-stereocrw", 7680), ("paper-monoclr-short", 1024)]
)
def test_the_papers_recipes_hold_its_settings(name, window):
    recipe = load_recipe(name)
    assert (recipe.loss["nodes"], recipe.loss["stride"], recipe.model["temperature"]) == (
        49,
        4,
        0.05,
    )
    assert (recipe.data.batch_size, recipe.optimizer.lr) == (48, 1e-4)
    assert list(recipe.data.clip_lengths) == [recipe.data.reference_length] == [window + 49 * 4]


def test_steps_that_the_user_gives_win_over_the_recipes_epochs(tmp_path):
    (tmp_path / "base.yaml").write_text("extends: stereocrw\ntrainer: {epochs: 80}\n")
    (tmp_path / "mine.yaml").write_text("extends: base.yaml\ntrainer: {max_steps: 7}\n")
    assert load_recipe(tmp_path / "base.yaml").trainer.epochs == 80
    overridden = load_recipe(tmp_path / "base.yaml", ["trainer.max_steps=7", "trainer.epochs=2"])
    for recipe in (overridden, load_recipe(tmp_path / "mine.yaml")):
        assert (recipe.trainer.max_steps, recipe.trainer.epochs) == (7, None)
