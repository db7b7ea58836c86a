import numpy as np
import pandas as pd
import pytest
import torch

from pretrain import pretrain
from pretrain.recipe import load_pretrain_recipe
from pretrain.run import main
from tests.support.hub import LocalHub
from tests.support.training import logged, run_until_killed, small_recipe, weights_in
from timeloom.forecasters.loading import load_model
from timeloom.recipes import built_in_names, dump_recipe


@pytest.fixture
def flags(tmp_path):
    (tmp_path / "small.yaml").write_text(dump_recipe(small_recipe()))
    return [f"--config={tmp_path / 'small.yaml'}", f"--output={tmp_path / 'run'}"]


@pytest.mark.parametrize("name", built_in_names("pretrain"))
def test_every_built_in_recipe_is_valid_and_survives_being_saved(name, tmp_path):
    recipe = load_pretrain_recipe(name)
    (tmp_path / "recipe.yaml").write_text(dump_recipe(recipe))
    assert load_pretrain_recipe(tmp_path / "recipe.yaml") == recipe


@pytest.mark.parametrize(("horizon", "patches"), [(16, 1), (33, 3), (80, 5), (200, 5)])
def test_a_new_model_predicts_no_more_patches_than_training_reaches(horizon, patches, caplog):
    with caplog.at_level("INFO"):
        overrides = {"model.output_patches": 5, "data.windows.0.horizon": horizon}
        model = load_pretrain_recipe(small_recipe(), overrides).initial_model()
    assert model.config.output_patches == patches
    assert ("lowered" in caplog.text) == (patches < 5)


def test_flags_override_the_recipe_and_the_resolved_one_repeats_the_run(flags, tmp_path, capsys):
    main([*flags, "--steps=3", "--seed=5", "--set=model.head_size=9"])
    assert capsys.readouterr().out.startswith(f"{tmp_path / 'run'}: 3 steps")
    again = pretrain(tmp_path / "run" / "recipe.yaml", None).model
    assert again.config.head_size == 9
    torch.testing.assert_close(again.state_dict(), weights_in(tmp_path / "run"), rtol=0, atol=0)


def test_a_run_on_files_and_synthetic_series_resumes_to_the_bit_after_a_kill_in_mid_save(tmp_path):
    series = np.random.default_rng(0).normal(size=(40, 300)).cumsum(1)
    pd.DataFrame({"target": list(series)}).to_parquet(tmp_path / "series.parquet")
    recipe = small_recipe(steps=6, save_every=2)
    recipe["data"]["sources"].append(
        {"kind": "dataset", "path": str(tmp_path / "series.parquet"), "mixup": 0.5}
    )
    killed, straight = tmp_path / "killed", tmp_path / "straight"
    pretrain(recipe, straight)
    assert run_until_killed(lambda: pretrain(recipe, killed), lambda _, names: "step-0000004" in str(names))
    assert [save.name for save in killed.glob("saves/step-*")] == ["step-0000002"]
    pretrain(recipe, killed)
    torch.testing.assert_close(weights_in(killed), weights_in(straight), rtol=0, atol=0)
    assert logged(killed, "loss") == logged(straight, "loss")


def test_a_pushed_checkpoint_is_private_holds_no_saves_and_can_be_trained_on(flags, tmp_path):
    with LocalHub(tmp_path) as hub:
        main([*flags, "--push-to-hub=lab/waves"])
        published = {path.name for path in hub.folder("lab/waves").rglob("*")}
        assert len(hub.private) == 1
        trained = weights_in(tmp_path / "run")
        torch.testing.assert_close(load_model("lab/waves").state_dict(), trained, rtol=0, atol=0)
        recipe = small_recipe(steps=1, learning_rate=1e-9) | {"model": {"checkpoint": "lab/waves"}}
        continued = dict(pretrain(recipe, None).model.named_parameters())
    torch.testing.assert_close(continued, {name: trained[name] for name in continued})
    code = {path.name for path in (tmp_path / "run").glob("*.py")}
    assert published - code == {
        "config.json",
        "model.safetensors",
        "README.md",
        "recipe.yaml",
        "metrics.json",
    }
    assert code <= published


def test_a_refused_login_shows_before_any_training(flags, tmp_path, capsys):
    with LocalHub(tmp_path) as hub, pytest.raises(SystemExit):
        hub.fail(401, 401)
        main([*flags, "--push-to-hub=lab/waves"])
    assert "hf auth login" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--config=missing.yaml", "missing.yaml is neither a recipe file"),
        ("--set=training.stepz=1", 'Did you mean "steps"'),
        ("--set=data.sources=[{kind: files, path: nowhere}]", "nowhere"),
        ("--output=", "--output is missing"),
    ],
)
def test_a_mistake_gets_one_line_and_makes_no_folder(flags, flag, message, tmp_path, capsys):
    with pytest.raises(SystemExit) as ended:
        main([*flags, flag])
    (line,) = capsys.readouterr().err.splitlines()
    assert ended.value.code == 1 and line.startswith("error: ") and message in line
    assert not (tmp_path / "run").exists()
