"""The package, installed as users install it and run away from the checkout."""

import os
import subprocess
import sys

import pandas as pd
import pytest

from tests.support.forecasting import seasonal_series
from tests.support.training import REPOSITORY
from timeloom.recipes import BUILT_IN

# Everything that it needs is installed already, so nothing is fetched.
OFFLINE = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check"]
USE = """
import sys
from importlib.metadata import entry_points
[command] = entry_points(group="console_scripts", name="timeloom")
command.load()("forecast sales.csv --horizon 3 --output bundled.csv".split())
assert "torch" not in sys.modules, "the graph was not installed"
command.load()("pretrain --config tiny --output tiny --steps 2 --set data.validation_batches=1".split())
command.load()("forecast sales.csv --horizon 3 --model tiny --output tiny.csv".split())
print(*(sys.modules[name].__file__ for name in ("launch", "pretrain", "timeloom", "modeling")), sep="\\n")
"""


def pip(*arguments):
    subprocess.run([sys.executable, "-m", "pip", *map(str, arguments), *OFFLINE], check=True)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_forecasts_and_pretrains_outside_the_checkout(source, tmp_path):
    if source == "wheel":
        pip("wheel", REPOSITORY, "--wheel-dir", tmp_path)
    elif not (REPOSITORY / ".git").exists():
        pytest.skip("this is no git checkout")
    site = tmp_path / "site"
    pip("install", next(tmp_path.glob("*.whl"), f"git+{REPOSITORY.as_uri()}"), "--target", site)
    if source == "wheel":
        assert all((site / path.relative_to(REPOSITORY)).exists() for path in BUILT_IN.rglob("*.yaml"))

    pd.DataFrame({"sold": seasonal_series(96, noise=0.01)}).to_csv(tmp_path / "sales.csv", index=False)
    environment = os.environ | {"PYTHONPATH": str(site), "CUDA_VISIBLE_DEVICES": ""}
    run = subprocess.run(
        [sys.executable, "-c", USE], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert all(line.startswith(str(site)) for line in run.stdout.splitlines()[-4:])
    expected = seasonal_series(99, noise=0)[-3:]
    assert pd.read_csv(tmp_path / "bundled.csv")["predictions"].tolist() == pytest.approx(expected, abs=0.15)
    assert pd.read_csv(tmp_path / "tiny.csv")["predictions"].notna().sum() == 3
