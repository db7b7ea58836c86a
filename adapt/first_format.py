"""A run that format version 1 began goes on with the defaults that it had then."""

from pathlib import Path
from typing import Any

from timeloom.forecasters.folders import begun_by_version_1
from timeloom.recipes import dotted_keys, read_recipe

MOSAIC_DEFAULTS = {"model.calendar": [], "training.weight_decay": 0}  # Of `timeloom train`.

# Of `timeloom adapt`. Whatever the run recorded is added to these.
_DEFAULTS = {"periods": 1, "retrain": False, "whole_past": False, "graph.lagged": False}
_DEFAULTS |= {"dualweaver.blocks": 1, "dualweaver.causal": False}
_RATES = {"graph": [2e-4, 2e-3], "lora": [1e-3, 5e-3], "head": [3e-4, 2e-3], "full": [1e-4, 1e-3]}
_RATES |= {"dualweaver": [1e-2, 1e-3], "singleweaver": [1e-2, 1e-3]}
_RECORDED = (
    "data.",
    "loss",
    "criterion",
    "regression.leaders",
    "training.steps",
    "training.average_decay",
    "training.validate_every",
)


def first_format_defaults(folder: Path | None, method: str) -> dict[str, Any]:
    """As dotted keys. Empty for any other folder."""
    if folder is None or not begun_by_version_1(folder):
        return {}
    places = [folder, folder / "trials" / "1", *sorted(folder.glob("trials/1/saves/step-*"))]
    files = [place / "recipe.yaml" for place in places if (place / "recipe.yaml").is_file()]
    recorded = dotted_keys(read_recipe(files[0], "adapt")) if files else {}
    recorded.pop("data.standardize", None)  # Each trial sets its own.
    rates = {"learning_rates": _RATES[method]} if method in _RATES else {}
    return _DEFAULTS | rates | {key: value for key, value in recorded.items() if key.startswith(_RECORDED)}
