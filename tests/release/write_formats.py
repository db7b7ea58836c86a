"""Write the fixtures of today's format, as it is released: python -m tests.release.write_formats

Those of earlier versions are never written again. test_formats.py opens them all.
"""

import json
import shlex
import shutil
from contextlib import chdir, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import pandas as pd
import torch

from launch import cli
from modeling import ARCHITECTURES
from pretrain import pretrain
from tests.support.adapting import HORIZON, shop
from tests.support.training import group_recipe, small_recipe
from timeloom import Forecaster, read_series
from timeloom.forecasters.loading import load_model
from timeloom.migrations import BUNDLED_FOLDERS, FORMAT_VERSION
from timeloom.periods import calendar_periods
from timeloom.recipes import BUILT_IN, dump_recipe
from timeloom.training import loop

FIXTURES = Path(__file__).parent / "formats"
# timeloom runs none of a checkpoint's code, and the rest is for people.
_FOR_PEOPLE = ("*.py", "*.md", "*.png", "*.jsonl", "*.lock")

_TASK = f"numbers.csv --horizon {HORIZON} --context 32 --set training.steps=3 --set training.trackers=[]"
_TRAIN = f"train {_TASK} --set model.hidden_size=8 --set model.num_attention_heads=2 --architecture"
_ADAPT = f"adapt {_TASK} --model time-tracker --set min_gain=0 --set periods=1 --set retrain=false --method"
_FUSE = f"fuse {_TASK} --set data.stride=8 --model linear"
# Each kind of checkpoint, and the command that writes it. Later ones read earlier ones.
COMMANDS = {
    **{name: f"{_TRAIN} {name} --quantiles" for name in ARCHITECTURES if name != "time-tracker"},
    "time-tracker": "pretrain --config run.yaml",
    "step-head": "pretrain --config run.yaml --set model.head=steps --set model.step_size=8",
    "groups": "pretrain --config groups.yaml",
    **{method: f"{_ADAPT} {method}" for method in ("dualweaver", "graph", "lora")},
    "fusor": f"{_FUSE} --model ./graph --model own=gateformer/ --model seasonal-naive",
    "fused-linear": f"{_FUSE} --fusor fused",
    "auto": f"auto short.csv --horizon {HORIZON}",
    "exported.onnx": "export --model time-tracker",
}


def forecast(checkpoint, version, **options):
    """What a fixture forecasts for its version's own files."""
    forecaster = Forecaster.from_pretrained(checkpoint)
    if forecaster.columns and forecaster.columns.covariates:
        series = read_series(version / "shop.csv", target="sales", future=version / "future.csv")
    else:
        series = read_series(version / "numbers.csv")
    levels = [0.1, 0.9] if forecaster.has_quantiles else []
    table = forecaster.predict_series(series, HORIZON, levels, **options)
    return table[["predictions", *map(str, levels)]].to_numpy()


def forecast_group(name, version):
    """What a bundled network makes of two targets, a covariate known ahead and one known up to now."""
    columns = pd.read_csv(version / "shop.csv")[["sales", "visits", "price", "weather"]]
    columns["weather"] = pd.factorize(columns["weather"])[0]
    targets, covariates = torch.tensor(columns.to_numpy(float).T)[None].chunk(2, 1)
    covariates[:, 1, -HORIZON:] = torch.nan
    periods = torch.tensor(calendar_periods("D"))[None]
    made = load_model(name).forecast(targets[..., :-HORIZON], HORIZON, periods=periods, covariates=covariates)
    return torch.cat([made.quantiles, made.mean[..., None]], -1).numpy(force=True)


def write_inputs(folder):
    frame = shop(240).round(2)
    frame[:-HORIZON].to_csv(folder / "shop.csv", index=False)
    frame[-HORIZON:][["day", "price", "weather"]].to_csv(folder / "future.csv", index=False)
    frame[["day", "sales", "price"]].to_csv(folder / "numbers.csv", index=False)
    frame[["day"]][:56].assign(sales=[3, 9, 4, 1, 7, 2, 8] * 8).to_csv(folder / "short.csv", index=False)
    recipe = small_recipe(steps=6, save_every=4, average_decay=0.9)
    (folder / "run.yaml").write_text(dump_recipe(recipe))
    (folder / "groups.yaml").write_text(dump_recipe(group_recipe()))


def run(command, output):
    cli.main([*shlex.split(command), "--output", str(output)])
    return Path(output, "model") if command.startswith("auto") else Path(output)


def write_unfinished(version):
    """Runs that are stopped after their first save, and the forecasts that they end with."""
    write_save, runs = loop.write_save, {}

    def save_and_stop(*arguments, **options):
        write_save(*arguments, **options)
        raise KeyboardInterrupt

    for name, kind in {"adapt": "lora", "train": "time-mosaic"}.items():
        command = COMMANDS[kind].replace("--model ", "--model checkpoints/")
        command += " --set training.save_every=2 --set training.time_limit=null"
        with mock.patch.object(loop, "write_save", save_and_stop), suppress(SystemExit):
            run(command, name)
        shutil.copytree(name, version / "unfinished" / name, ignore=shutil.ignore_patterns(*_FOR_PEOPLE))
        finished = forecast(run(command, name), version, use_covariates=False)
        runs[name] = {"command": command, "forecast": finished.round(6).tolist()}
    (version / "unfinished.json").write_text(json.dumps(runs) + "\n")


def main():
    (version := FIXTURES / f"v{FORMAT_VERSION}").mkdir()
    write_inputs(version)
    (version / "group.json").write_text(f"{forecast_group('bundled', version).round(3).tolist()}\n")
    shutil.copytree(BUILT_IN, version / "recipes", ignore=shutil.ignore_patterns("launch", "released"))
    left_out = shutil.ignore_patterns(*_FOR_PEOPLE, ".*", "trials", "store", "saves")
    with TemporaryDirectory() as scratch, chdir(scratch):
        write_inputs(Path())
        with mock.patch.dict(BUNDLED_FOLDERS, bundled=Path(scratch, "step-head")):  # Fusors copy it.
            written = {name: run(command, name) for name, command in COMMANDS.items()}
        expected = {name: forecast(path, version).round(6).tolist() for name, path in written.items()}
        (version / "forecasts.json").write_text(json.dumps(expected) + "\n")
        shutil.copy(written.pop("exported.onnx"), version)
        for name, path in written.items():
            shutil.copytree(path, version / "checkpoints" / name, ignore=left_out)
        Path("checkpoints").symlink_to(version / "checkpoints")
        write_unfinished(version)

        # A pretraining run that has taken four steps of six, and the weights that it ends with.
        pretrain("run.yaml", "run")
        shutil.copytree("run/saves/step-0000004", version / "run/saves/step-0000004", ignore=left_out)
        shutil.copy("run/model.safetensors", version / "finished.safetensors")
        shutil.copy("run/.timeloom-run", version / "run")


if __name__ == "__main__":
    main()
