"""Write the fixtures of a new format version: python -m tests.release.write_formats

Those of earlier versions are never written again. test_formats.py opens them all.
"""

import json
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from adapt import train_from_scratch
from fuse.gated.saving import write_gated
from fuse.gated.sources import as_source, load_gated_fusor
from modeling import ARCHITECTURES
from pretrain import pretrain
from tests.support.adapting import HORIZON, adapt_small, shop
from tests.support.fusion import quick_fuse
from tests.support.time_tracker import small_model
from tests.support.training import SMALL_MODEL, small_recipe
from timeloom import Forecaster, read_series
from timeloom.forecasters.gated.method import Gated
from timeloom.forecasters.loading import load_model
from timeloom.migrations import FORMAT_VERSION
from timeloom.recipes import dump_recipe
from timeloom.training.architectures import build_model

FIXTURES = Path(__file__).parent / "formats"
SMALL = {"model.hidden_size": 8, "model.num_attention_heads": 2, "training.steps": 3, "training.trackers": []}
# timeloom runs none of a checkpoint's code, and the rest is for people.
LEFT_OUT = shutil.ignore_patterns("*.py", "*.md", "*.png", "*.jsonl", ".*", "trials", "store", "saves")


def forecast(checkpoint, version, **options):
    """What a fixture forecasts for its version's own files."""
    forecaster = Forecaster.from_pretrained(checkpoint)
    if forecaster.columns and forecaster.columns.covariates:
        series = read_series(version / "shop.csv", target="sales", future=version / "future.csv")
    else:
        series = numbers(version)
    levels = [0.1, 0.9] if forecaster.has_quantiles else []
    table = forecaster.predict_series(series, HORIZON, levels, **options)
    return table[["predictions", *map(str, levels)]].to_numpy()


def numbers(version):
    return read_series(version / "numbers.csv")


def train_checkpoints(version, work):
    base, series = build_model(SMALL_MODEL), numbers(version)
    for name in ARCHITECTURES:
        sizes = SMALL | ({"model.head_size": 8, "model.expert_size": 8} if name == "time-tracker" else {})
        shape = {"context": 32, "horizon": HORIZON, "quantiles": name != "patchtst"}
        train_from_scratch(series, name, output=work / name, overrides=sizes, **shape)
    for method in ("dualweaver", "graph", "lora"):
        assert adapt_small(series, method, {"min_gain": 0, "periods": 1}, base, output=work / method).helped
    woven = load_model(work / "dualweaver").config
    woven.pull = [0.5, 0.0]  # These series leave it at 1, which would pin nothing.
    woven.save_pretrained(work / "dualweaver")
    # It is kept only where it beats the effects that are fitted in context.
    longer, base = read_series(shop(), target="sales"), small_model()
    assert adapt_small(
        longer, "regression", model=base, known=["price", "weather"], output=work / "covariates"
    ).helped
    steps = build_model(SMALL_MODEL | {"head": "steps", "step_size": 8})
    assert adapt_small(series, "full", {"min_gain": 0, "periods": 1}, steps, output=work / "step-head").helped
    gated = Gated(as_source(steps), load_gated_fusor("fused").gates)
    write_gated(gated, work / "gated", "A fixture.", {})
    members = {name: load_model(work / name) for name in ("graph", "gateformer")}
    members |= {name: name for name in ("linear", "seasonal-naive")}  # Theta changes with statsforecast.
    quick_fuse(series, members, {"data.stride": 8}, horizon=HORIZON, context=32, output=work / "fusor")


def main():
    version = FIXTURES / f"v{FORMAT_VERSION}"
    version.mkdir(parents=True)
    frame = shop(240).round(2)
    frame[:-HORIZON].to_csv(version / "shop.csv", index=False)
    frame[-HORIZON:][["day", "price", "weather"]].to_csv(version / "future.csv", index=False)
    frame[["day", "sales", "price"]].to_csv(version / "numbers.csv", index=False)

    with TemporaryDirectory() as scratch:
        work = Path(scratch)
        train_checkpoints(version, work)
        shutil.copytree(work, version / "checkpoints", ignore=LEFT_OUT)
        expected = {each.name: forecast(each, version).round(6).tolist() for each in sorted(work.iterdir())}
        (version / "forecasts.json").write_text(json.dumps(expected) + "\n")

        # A run that has taken four steps of six, and the weights that it ends with.
        recipe = small_recipe(steps=6, save_every=4, average_decay=0.9)
        pretrain(recipe, work / "run")
        shutil.copytree(work / "run/saves/step-0000004", version / "run/saves/step-0000004", ignore=LEFT_OUT)
        shutil.copy(work / "run/model.safetensors", version / "finished.safetensors")
        (version / "run/.timeloom-run").touch()
        (version / "run.yaml").write_text(dump_recipe(recipe))


if __name__ == "__main__":
    main()
