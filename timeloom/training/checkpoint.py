"""Write a checkpoint: the model with its code, a model card, the recipe and the metrics."""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from transformers.utils import logging as transformers_logging

from modeling.portable import own_sources
from timeloom.errors import TimeloomError
from timeloom.files import check_replaceable, replace_file, write_json, write_text
from timeloom.migrations import MARKER
from timeloom.recipes import dump_recipe
from timeloom.training.slices import NamedTensors, write_weights

STAGING = ".partial"
WEIGHTS = "model.safetensors"
_CARD = """\
---
library_name: transformers
pipeline_tag: time-series-forecasting
tags: [timeloom, time-series]
---

# {name}

A forecasting model of {parameters:,} parameters, trained with timeloom. It reads up to {context} past steps,
{variates}, and gives {outputs}.

## Use

{examples}
## Training

{recipe}Losses are the model's own training objective, and are no measure of accuracy on other data:
score it on yours with `timeloom evaluate`.

{metrics}
Checkpoint format version {version}.
"""
_ALONE = """\
With torch and transformers (4.57 or later) alone:

```python
import torch, transformers

model = transformers.AutoModel.from_pretrained(folder_or_hub_id, trust_remote_code=True)
past_values = torch.randn(1, {variates}, {context})  # (batch, variates, time), NaN where missing
{covariates}model.forecast(past_values, prediction_length=24{keywords}).point
```

"""
_COMMAND = """\
With timeloom, which runs none of this folder's code:

    timeloom forecast data.csv --model folder_or_hub_id --horizon 24
"""
_OWN_COMMAND = """\
With timeloom, which then runs {files} of this folder:

    timeloom forecast data.csv --model folder_or_hub_id --horizon 24 --trust-remote-code
"""
_SUPPLY = "It cannot hold all of its members. Supply them to `fuse.load_fused(folder_or_hub_id, members)`.\n"
_COVARIATES = (
    "covariates = torch.zeros(1, {count}, {context} + 24)  # In the order of `covariates` in config.json\n"
)


def check_output(folder: str | Path) -> None:
    """Refuse a folder unless it is new, empty, or an earlier run's."""
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise TimeloomError(f"{folder} is a file. Give a new or empty folder as the output.")
    if folder.exists() and not (folder / MARKER).exists() and (found := next(folder.iterdir(), None)):
        raise TimeloomError(
            f"{folder} holds other files, such as {found.name}, and nothing was written. "
            "Give a new or empty folder as the output."
        )


def claim_output(folder: str | Path) -> None:
    """Check the folder, make it, and mark it as a run's own."""
    check_output(folder)
    Path(folder).mkdir(parents=True, exist_ok=True)
    (Path(folder) / MARKER).touch()


def write_checkpoint(
    model: Any,
    folder: str | Path,
    *,
    recipe: Any = None,
    metrics: Mapping[str, Any] | None = None,
    weights: NamedTensors | None = None,
) -> None:
    """Make `folder` a checkpoint. Nothing in it is replaced until every new file is on the disk.

    `weights` stands in for the model's state dict, and is read a tensor at a time.
    """
    with publishing(Path(folder)) as stage:
        write_model_files(model, stage, recipe, metrics or {}, weights or model.state_dict().items())


@contextmanager
def publishing(folder: Path) -> Iterator[Path]:
    """An empty folder whose files, once the block has written them all, replace those of `folder`."""
    claim_output(folder)
    with staging(folder) as stage:
        yield stage
        settle(stage)
        for path in stage.rglob("*"):
            old = folder / path.relative_to(stage)
            if path.is_file():
                check_replaceable(old)
            with suppress(OSError):  # There may be no old one, and some mounts have no modes.
                shutil.copymode(old, path)
        # The config goes last, since it is what makes a folder look like a checkpoint.
        for path in sorted(stage.iterdir(), key=lambda path: path.name == "config.json"):
            if path.is_dir():
                shutil.rmtree(folder / path.name, ignore_errors=True)
            replace_file(path, folder / path.name)


def write_model_files(
    model: Any, folder: Path, recipe: Any, metrics: Mapping[str, Any], weights: NamedTensors
) -> None:
    saved_sources(model)
    had_bars = transformers_logging.is_progress_bar_enabled()
    transformers_logging.disable_progress_bar()
    try:
        model.save_pretrained(folder, state_dict={})  # The config and the code.
    finally:
        if had_bars:
            transformers_logging.enable_progress_bar()
    write_weights(folder / WEIGHTS, model.state_dict(), weights)
    write_text(folder / "README.md", _model_card(model, metrics, has_recipe=recipe is not None))
    write_json(folder / "metrics.json", dict(metrics))
    if recipe is not None:
        write_text(folder / "recipe.yaml", dump_recipe(recipe))


def saved_sources(model: Any) -> dict[str, str]:
    """The files of the user's classes in `model`, by name. Refuses a class that cannot be saved."""
    try:
        return own_sources(model)
    except ValueError as error:
        raise TimeloomError(str(error)) from None


@contextmanager
def explaining_write_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, SafetensorError) as error:
        raise TimeloomError(
            f"{folder} could not be written ({getattr(error, 'strerror', None) or error}). What was saved "
            "before is whole. Free some space, and run the same command again."
        ) from error


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """An empty folder inside `folder` to write in. What the block leaves there is removed."""
    stage = folder / STAGING
    shutil.rmtree(stage, ignore_errors=True)
    try:
        with explaining_write_errors(folder):
            stage.mkdir(parents=True)
            yield stage
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def settle(folder: Path) -> None:
    """Ready a staged folder's files for their rename, which must not outlive them in a power cut."""
    for path in folder.rglob("*"):
        if path.is_file():
            # safetensors writes for the owner alone. The folder has the mode that the umask asks for.
            with suppress(PermissionError):  # Some mounts have no modes.
                path.chmod(folder.stat().st_mode & 0o666)
            with path.open("rb+") as file:
                os.fsync(file.fileno())


def _model_card(model: Any, metrics: Mapping[str, Any], has_recipe: bool) -> str:
    levels = ", ".join(f"{level:g}" for level in model.config.quantile_levels)
    rows = [
        f"| {name.replace('_', ' ')} | {f'{value:.5g}' if isinstance(value, float) else value} |\n"
        for name, value in metrics.items()
        if isinstance(value, int | float | str)
    ]
    return _CARD.format(
        name=type(model).__name__,
        parameters=sum(weights.numel() for weights in model.parameters()),
        context=model.config.context_length,
        variates="forecasts the variates together"
        if model.mixes_variates
        else "forecasts each variate alone",
        outputs=f"a point forecast and the quantiles {levels}" if levels else "a point forecast",
        examples=_examples(model.config),
        recipe="`recipe.yaml` holds the data and every setting.\n" if has_recipe else "",
        metrics="".join(["| figure | value |\n| --- | --- |\n", *rows]) if rows else "",
        version=model.config.format_version,
    )


def _examples(config: Any) -> str:
    """Only those that run. A fusor may rest on members that are not in its weights."""
    kinds = [config.members[name]["kind"] for name in getattr(config, "member_names", ())] or ["network"]
    if "object" in kinds:
        return _SUPPLY
    own = ", ".join(f"`{name}`" for name in getattr(config, "own_code", ()))
    command = _OWN_COMMAND.format(files=own) if own else _COMMAND
    if kinds[0] != "network":
        return command
    count, context = len(getattr(config, "covariates", None) or ()), config.context_length
    alone = _ALONE.format(
        variates=_variates_needed(config.to_dict()),
        context=context,
        covariates=_COVARIATES.format(count=count, context=context) if count else "",
        keywords=", covariates=covariates" if count else "",
    )
    return alone + command


def _variates_needed(settings: Mapping[str, Any]) -> int:
    """A model, or any inside it, may have weights for each variate of the file that it was fitted to."""
    own = (settings.get(key) or 1 for key in ("variates", "graph_variates", "revin_variates"))
    inner = [_variates_needed(value) for value in settings.values() if isinstance(value, dict)]
    return max([*(each if isinstance(each, int) else len(each) for each in own), *inner])
