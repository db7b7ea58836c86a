"""What is uploaded says nothing of the machine that it was trained on."""

import yaml

from pretrain import pretrain
from pretrain.publishing import push_checkpoint
from tests.support.adapting import waves
from tests.support.hub import LocalHub
from tests.support.training import SMALL_MODEL, small_recipe
from timeloom.recipes import dump_recipe
from timeloom.training.architectures import build_model
from timeloom.training.checkpoint import write_checkpoint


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
