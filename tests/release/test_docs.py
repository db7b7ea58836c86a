"""Run the examples of the README and the docs, on small stand-ins for the files that they name."""

import json
import re
import shlex
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import pytest
import yaml

from adapt.scratch import load_scratch_recipe
from benchmarks.suite import Suite
from launch import cli
from pretrain.recipe import load_pretrain_recipe
from tests.support.adapting import shop
from tests.support.forecasting import seasonal_series
from tests.support.training import REPOSITORY
from timeloom.recipes import load_recipe
from timeloom.training import loop

PAGES = [
    REPOSITORY / "README.md",
    *REPOSITORY.glob("timeloom/bundled*/README.md"),
    *REPOSITORY.glob("docs/*.md"),
]
ALL_PAGES = sorted({*PAGES, *REPOSITORY.glob("*.md")})
BLOCK = re.compile(r"(?s:```(\w+)\n(.*?)```)|((?:^    .*\n)+)", re.MULTILINE)
# These need a cluster, a corpus, the Hub or several processes, and have their own tests. Flags are checked.
ONLY_PARSED = re.compile(r"--push-to-hub|--zero-stage|--config (blast|utsd|gpu|bundled)|amazon/")


def blocks(page):
    for found in BLOCK.finditer(page.read_text(encoding="utf-8")):
        yield found[1] or "bash", found[2] or found[3]


@pytest.fixture
def workplace(tmp_path, monkeypatch):
    """A folder with the files that the examples read, in which any training stops after two steps."""
    monkeypatch.chdir(tmp_path)
    days = pd.date_range("2020-01-01", periods=1000, name="day")
    for seed, name in enumerate(["sales", "load", "a", "b", "c", "new"]):
        values = seasonal_series(2, 1000, season=7, seed=seed)
        pd.DataFrame(values.T, days, ["north", "south"]).to_csv(f"{name}.csv")
    shop()[:-14].to_csv("shop.csv", index=False)
    shop()[-14:][["day", "price", "weather"]].to_csv("next-weeks.csv", index=False)
    stores = pd.DataFrame(seasonal_series(3, 64, season=7).T, days[:64], ["Leeds", "York", "Kent"])
    stores = stores.melt(var_name="store", value_name="sold", ignore_index=False)
    stores["region"] = stores["store"].map({"Leeds": "north", "York": "north", "Kent": "south"})
    stores.to_csv("stores-later.csv")
    stores[stores.index < days[60]].to_csv("stores.csv")
    hours = pd.date_range("2024-01-01", periods=200, freq="h").to_numpy()
    row = {"id": "north", "timestamp": hours, "target": seasonal_series(200)}
    pd.DataFrame([row]).to_parquet("series.parquet")

    whole = loop._with_launcher_precision
    monkeypatch.setattr(loop, "_with_launcher_precision", lambda config: replace(whole(config), steps=2))
    monkeypatch.setattr("fuse.auto.plan.MOST_WINDOWS", 8)
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: str(page.relative_to(REPOSITORY)))
def test_the_examples_run(page, workplace):
    names = {}
    for language, text in blocks(page):
        if language == "python":
            if "import fev" not in text or find_spec("fev"):
                exec(compile(text, str(page), "exec"), names)
        elif language == "bash":
            for command in re.findall(r"^[ $]*timeloom (.*)", text.replace("\\\n", " "), re.MULTILINE):
                run(shlex.split(command.partition(" > ")[0], comments=True))
        elif language == "yaml":
            check_recipe(text)


def test_the_notebook_runs_and_its_covariates_help(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    for cell in json.loads((REPOSITORY / "examples/promotions.ipynb").read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["with_effects"].mase < 0.6 * names["without"].mase


def run(words):
    arguments = cli.build_parser().parse_args(words)
    if not ONLY_PARSED.search(" ".join(words)):
        cli.main(words)
        assert all(
            Path(path).exists()
            for name in ("output", "plot", "report")
            if (path := vars(arguments).get(name))
        )


def check_recipe(text):
    recipe = yaml.safe_load(text)
    windows = [{"context": 64, "horizon": 32, "batch_size": 2}]
    if isinstance(recipe, list):
        recipe = {"data": {"windows": windows, "sources": recipe}}
    Path("recipe.yaml").write_text(text if "tasks" in recipe or "model" in recipe else yaml.safe_dump(recipe))
    if "tasks" in recipe:
        load_recipe(Suite, "recipe.yaml", "suites")
    elif "sources" in recipe["data"]:
        load_pretrain_recipe("recipe.yaml", {} if "model" in recipe else {"model": "time-tracker-tiny"})
    else:
        load_scratch_recipe("recipe.yaml", {})


@pytest.mark.parametrize("page", ALL_PAGES, ids=lambda page: str(page.relative_to(REPOSITORY)))
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
