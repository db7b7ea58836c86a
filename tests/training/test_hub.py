"""Every stage uploads a whole checkpoint, which says nothing of the machine that it was trained on."""

import numpy as np
import pytest
import yaml

from launch.cli import main
from pretrain import pretrain
from tests.support.adapting import waves
from tests.support.hub import LocalHub
from tests.support.training import SMALL_MODEL, small_recipe
from timeloom import Forecaster
from timeloom.recipes import dump_recipe
from timeloom.training.architectures import build_model
from timeloom.training.checkpoint import write_checkpoint
from timeloom.training.hub import push_checkpoint


def test_no_uploaded_file_holds_a_path_and_the_local_recipe_keeps_them(tmp_path):
    (private := tmp_path / "secret-client").mkdir()
    waves().to_csv(private / "sales.csv", index=False)
    write_checkpoint(build_model(SMALL_MODEL), private / "base")
    recipe = small_recipe(steps=1) | {"model": {"checkpoint": str(private / "base")}}
    recipe["data"]["sources"] = [{"kind": "files", "path": str(private / "sales.csv")}]
    recipe["data"]["validation_batches"] = 0
    pretrain(recipe, private / "run")
    with LocalHub(tmp_path) as hub:
        push_checkpoint(private / "run", "lab/waves")
    published = {file.name: file.read_bytes() for file in hub.folder("lab/waves").iterdir()}
    assert [name for name, content in published.items() if b"secret-client" in content] == []
    uploaded = yaml.safe_load(published["recipe.yaml"])
    assert (uploaded["model"]["checkpoint"], uploaded["data"]["sources"][0]["path"]) == ("base", "sales.csv")
    assert str(private / "sales.csv") in (private / "run/recipe.yaml").read_text()


def test_paths_of_every_system_are_cut_and_other_text_stays(tmp_path):
    cut = {
        "C:\\Users\\ann\\a.csv": "a.csv",
        "\\\\server\\share\\a.csv": "a.csv",
        "~ann/data/*.csv": "*.csv",
        "../../home/ann/sets/": "sets",
        "file:///home/ann/a.csv": "a.csv",
        "https://ann:key@example.org/a.csv?token=key": "https://example.org/a.csv",
    }
    kept = {
        text: text for text in ("thuml/UTSD", "data/corpus", "%d/%m/%Y", "/", "..", "hf://datasets/a/b@v1")
    }
    (tmp_path / "recipe.yaml").write_text(dump_recipe({"values": list(cut | kept)}))
    with LocalHub(tmp_path) as hub:
        push_checkpoint(tmp_path, "lab/paths")
    assert yaml.safe_load((hub.folder("lab/paths") / "recipe.yaml").read_text())["values"] == list(
        (cut | kept).values()
    )


STAGES = {
    "adapt": "--model={base} --steps=2 --set=periods=1 --set=retrain=false --learning-rate=0.001",
    "train": "--architecture=patchtst --steps=2 --set=training.trackers=[]",
    "fuse": "--model={base} --model=linear --stride=8 --set=training.steps=2 --set=fusor.penalties=[1]",
}


def stage_words(stage, folder):
    (private := folder / "secret-client").mkdir()
    waves().rename(columns={"a": "/api/a"}).to_csv(private / "sales.csv", index=False)
    write_checkpoint(build_model(SMALL_MODEL), private / "base")
    own = [word.format(base=private / "base") for word in STAGES[stage].split()]
    shared = ["--horizon=8", "--context=32", f"--output={private / 'run'}", "--push-to-hub=lab/model"]
    return [stage, str(private / "sales.csv"), *shared, *own]


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_uploads_a_checkpoint_that_forecasts_as_its_own(stage, tmp_path, capsys):
    past, run = waves().to_numpy().T[None], tmp_path / "secret-client/run"
    with LocalHub(tmp_path) as hub:
        main(stage_words(stage, tmp_path))
        fetched = Forecaster.from_pretrained("lab/model").predict(past, 8)
    np.testing.assert_array_equal(fetched, Forecaster.from_pretrained(run).predict(past, 8))
    assert capsys.readouterr().out.endswith(f"{hub.url}/lab/model\n") and hub.private == {"lab/model"}
    published = {file.name: file.read_bytes() for file in hub.folder("lab/model").iterdir()}
    records = {"config.json", "model.safetensors", "README.md", "recipe.yaml", "metrics.json"}
    assert published.keys() == records | {file.name for file in run.glob("*.py")}
    assert published["config.json"] == (run / "config.json").read_bytes()
    assert [name for name, content in published.items() if b"secret-client" in content] == []


@pytest.mark.parametrize("stage", STAGES)
def test_a_token_that_can_only_read_is_refused_before_training(stage, tmp_path, capsys):
    with LocalHub(tmp_path) as hub, pytest.raises(SystemExit):
        hub.folder("lab/model")
        hub.can_write = False
        main(stage_words(stage, tmp_path))
    assert "a token that may write there" in capsys.readouterr().err
    assert not (tmp_path / "secret-client/run").exists()


def test_the_members_that_a_fusion_keeps_beside_its_weights_go_with_it(tmp_path):
    for folder in ("run", "run/members/1", "run/saves/step-0000001"):
        build_model(SMALL_MODEL).save_pretrained(tmp_path / folder)
    (tmp_path / "run/notes.py").touch()
    with LocalHub(tmp_path) as hub:
        push_checkpoint(tmp_path / "run", "lab/fused")
    published = hub.folder("lab/fused")
    assert (published / "members/1/model.safetensors").exists()
    assert not (published / "saves").exists() and not (published / "notes.py").exists()
