"""Train a new model on the user's files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from modeling import ARCHITECTURES
from modeling.base import DECILES, ForecastModel
from modeling.gateformer.model import BACKBONES
from modeling.time_mosaic.model import CYCLES
from timeloom.errors import TimeloomError, listed, note_logger, suggest
from timeloom.forecasters.loading import load_model
from timeloom.migrations import as_begun
from timeloom.recipes import (
    BUILT_IN,
    RecipeSource,
    built_in_names,
    dotted_keys,
    load_recipe,
    plain,
    read_recipe,
)
from timeloom.series import SeriesSet, Split
from timeloom.series.containers import grid_periods
from timeloom.series.split import mean_and_deviation
from timeloom.training.architectures import build_model, resolve_model, stock_architecture
from timeloom.training.checkpoint import check_output
from timeloom.training.config import TrainingConfig
from timeloom.training.fitting import Criterion, fit
from timeloom.training.loop import TrainingResult
from timeloom.training.ranks import Ranks
from timeloom.training.saves import claim_run
from timeloom.training.windows import WindowConfig, cut_windows, one_for_each, read_files, reads_level

logger = note_logger(__name__)

LEAST_CYCLES = 6
LEAST_EXPLAINED = 0.03


@dataclass(frozen=True)
class ScratchRecipe:
    model: dict[str, Any]
    data: WindowConfig = field(default_factory=WindowConfig)
    training: TrainingConfig = field(default_factory=TrainingConfig)
    criterion: Criterion = "mse"
    # What Gateformer's gates are plugged around: an architecture or a checkpoint to train, or one to freeze.
    encoder: str | None = None
    frozen_encoder: str | None = None


def train_from_scratch(
    files: Any,
    architecture: str | type | None = None,
    *,
    context: int | None = None,
    horizon: int | None = None,
    split: str | Sequence[str] | None = None,
    quantiles: bool = False,
    encoder: str | Path | None = None,
    frozen_encoder: str | Path | None = None,
    output: str | Path | None = None,
    recipe: RecipeSource | None = None,
    overrides: Mapping[str, Any] | None = None,
    accept_changes: bool = False,
) -> TrainingResult:
    """Fit one model to a file, a data frame or a `SeriesSet`, or jointly to a list of them.

    Settings come from the architecture's defaults, then `recipe`, then `overrides`, then the other arguments.

    Args:
        files: The series, in any form that `read_series` takes or gives. Files may differ in their columns.
        architecture: "gateformer", "time-mosaic", "time-tracker", "patchtst", "patchtsmixer", or a
            subclass of `ForecastModel` or its import path.
        context: The steps of past that the model reads (default 96).
        horizon: The steps that it forecasts at once (default 96).
        split: The training, validation and test parts (default "0.7,0.1,0.2"), or one such for each file.
        quantiles: Also forecast the deciles.
        encoder: Plug Gateformer's gates around a new "patchtst", "patchtsmixer" or "time-tracker", or around
            a checkpoint of one, and train it with them.
        frozen_encoder: Plug them around such a checkpoint, and leave its weights as they are.
        output: A folder that ends as a checkpoint. The same call resumes it.
        recipe: A YAML file, a built-in recipe's name or a mapping.
        overrides: Dotted keys of the recipe, such as `{"training.steps": 200}`.
        accept_changes: Resume although the recipe has changed.

    Returns:
        The `model` of the step that validated best, which takes (batch, variates, time), and the `progress`.

    Example:
        ```python
        result = train("load.csv", "gateformer", context=96, horizon=24, output="runs/gateformer")
        forecaster = Forecaster(result.model)
        ```
    """
    named: dict[str, Any] = {"data.context": context, "data.horizon": horizon, "data.split": split}
    named |= {"model.architecture": architecture, "model.quantile_levels": DECILES if quantiles else None}
    named |= {"encoder": encoder, "frozen_encoder": frozen_encoder}
    given = {**(overrides or {}), **{key: value for key, value in named.items() if value is not None}}
    settings = load_scratch_recipe(recipe, given, output)
    if output is not None:
        check_output(output)
    series = read_files(files, "train", settings.data.horizon)
    for each in series:
        if each.covariates and Ranks().is_main:
            logger.info(
                "%s: the model trains on the targets. The effects of %s are fitted at each forecast.",
                each.name,
                listed(each.covariates),
            )
    backbone = _load_encoder(settings)
    settings = replace(settings, model=_shape_model(settings, series, backbone))
    model = build_model(settings.model, settings.training.seed)
    windows = cut_windows(series, settings.data, centered=not reads_level(model))
    if backbone is not None:
        _install_encoder(model, backbone, frozen=settings.frozen_encoder is not None)
    if Ranks().is_main:
        sizes = map("{:,}".format, (model.num_parameters(only_trainable=True), sum(map(len, windows.train))))
        logger.info("Training %s: %s parameters, %s windows.", settings.model["architecture"], *sizes)
    if output is not None:
        Ranks().on_main(lambda: claim_run(output, "train"))
    return fit(
        model,
        windows,
        settings.data,
        settings.training,
        criterion=settings.criterion,
        output=output,
        recipe=settings,
        accept_changes=accept_changes,
    )


def load_scratch_recipe(
    recipe: RecipeSource | None, overrides: Mapping[str, Any], output: str | Path | None = None
) -> ScratchRecipe:
    """The user's recipe needs only the keys that differ from the architecture's defaults."""
    own = {} if recipe is None else read_recipe(recipe, "train")
    own.pop("files", None)  # A checkpoint's recipe.yaml also records what it was trained on.
    if isinstance(own.get("model"), str):
        own["model"] = {"base": own["model"]}
    changes = plain({**dotted_keys(own), **overrides})
    base = resolve_model(changes["model.base"]) if "model.base" in changes else {}
    architecture = changes.get("model.architecture", base.get("architecture"))
    has_encoder = changes.get("encoder") or changes.get("frozen_encoder")
    architecture = architecture or ("gateformer" if has_encoder else None)
    if architecture not in (names := built_in_names("train")) and "." not in str(architecture):
        problem = f'"{architecture}" cannot be trained' if architecture else "--architecture is missing"
        raise TimeloomError(f"{problem}. {suggest(str(architecture), names)}")
    stock = stock_architecture(str(architecture))
    if has_encoder and stock != "gateformer":
        raise TimeloomError(
            f'Only Gateformer takes an encoder, and not "{architecture}". Leave out --architecture.'
        )
    defaults = _defaults_of(stock or "time-tracker")
    if base or stock is None:  # A named model, or a class unlike any of ours, replaces the default one.
        defaults["model"] = {"architecture": architecture}
    if (encoder := str(changes.get("encoder"))) in BACKBONES:  # Gateformer's rate is too slow for it.
        defaults["training"]["learning_rate"] = _defaults_of(encoder)["training"]["learning_rate"]
    changes = as_begun(output, changes | {"model.architecture": architecture})
    return load_recipe(ScratchRecipe, defaults, "train", changes)


def _defaults_of(architecture: str) -> dict[str, Any]:
    return read_recipe(Path(BUILT_IN, "train", f"{architecture}.yaml"), "train")


def _shape_model(
    settings: ScratchRecipe, series: Sequence[SeriesSet], encoder: ForecastModel | None
) -> dict[str, Any]:
    """Every key of the model, with those that follow from the data filled in."""
    data, keys = settings.data, resolve_model(settings.model)
    fixed: dict[str, Any] = {"context_length": data.context, "prediction_length": data.horizon}
    for key, flag in (("context_length", "--context"), ("prediction_length", "--horizon")):
        if settings.model.get(key, fixed[key]) != fixed[key]:
            raise TimeloomError(f"model.{key} follows {flag} ({fixed[key]}). Remove it from the recipe.")
    if encoder is not None:
        fixed |= _encoder_keys(encoder)

    suited: dict[str, Any] = {}
    if seasons := sorted({each.season for each in series if 1 < each.season <= data.context // 2}):
        suited["seasonal_periods"] = seasons
    suited["calendar"] = _calendar_of(series, data)
    if "output_patches" in keys:
        suited["output_patches"] = -(-data.horizon // keys["patch_length"])
    derived = {key: value for key, value in suited.items() if key not in settings.model} | fixed

    if (width := keys.get("revin_variates", 1)) > 1:
        for each in series:
            if {len(each.variates), data.sampled_variates(len(each.variates))} != {width}:
                raise TimeloomError(
                    f"model.revin_variates is {width}, so every step needs exactly {width} variates, and "
                    f"{each.name} gives {data.sampled_variates(len(each.variates))} of {len(each.variates)}. "
                    "Set it to 1, to share RevIN's weights."
                )
    return resolve_model(keys | {key: value for key, value in derived.items() if key in keys})


def _calendar_of(series: Sequence[SeriesSet], data: WindowConfig) -> list[str]:
    """The cycles that show in every file's training part."""
    splits = one_for_each(data.split, len(series), "split")
    shown = [_cycles_in(each, Split.parse(split)) for each, split in zip(series, splits, strict=True)]
    return [name for name in CYCLES if all(name in cycles for cycles in shown)]


def _cycles_in(series: SeriesSet, split: Split) -> list[str]:
    """Of those that it has been through often, the ones that explain the changes over the one before."""
    item = max(series.items, key=lambda item: item.length)
    values = item.values[:, : split.parts(item.length).train.stop]
    values, cycles, shorter = values / mean_and_deviation(values)[1], [], 1
    for name, steps in zip(CYCLES, np.round(grid_periods(item.grid)).astype(int).tolist(), strict=True):
        if 2 <= steps <= values.shape[1] / LEAST_CYCLES:
            changes = np.nan_to_num(values[:, shorter:] - values[:, :-shorter])
            turns = changes[:, changes.shape[1] % steps :].reshape(len(values), -1, steps)
            # Each variate's own share, since the changes of a few noisy ones would drown all the others'.
            power = np.square(turns).mean((1, 2))
            shares = np.square(turns.mean(1)).mean(1)[power > 0] / power[power > 0]
            chance = 1 / turns.shape[1]
            if shares.size and shares.mean() > LEAST_EXPLAINED + chance:
                cycles.append(name)
            shorter = steps
    return cycles


def _load_encoder(settings: ScratchRecipe) -> ForecastModel | None:
    """A checkpoint, or a new model of the size that `train` would give it alone."""
    if settings.encoder and settings.frozen_encoder:
        raise TimeloomError("Give --encoder to train it or --frozen-encoder to keep it as it is, not both.")
    if not (source := settings.encoder or settings.frozen_encoder):
        return None
    if source in BACKBONES:
        if settings.frozen_encoder:
            raise TimeloomError(
                f'A new "{source}" has learned nothing to freeze. Give a checkpoint, or --encoder.'
            )
        own = {"context_length": settings.data.context, **settings.model.get(BACKBONES[source], {})}
        return build_model(_defaults_of(source)["model"] | own, settings.training.seed)
    encoder = None if source in ARCHITECTURES else load_model(source)
    if type(encoder) not in [ARCHITECTURES[name] for name in BACKBONES]:
        raise TimeloomError(
            f'"{source}" cannot serve as an encoder. Give {", ".join(BACKBONES)}, or a checkpoint of one of '
            "them that `train` or `pretrain` wrote."
        )
    return encoder


def _encoder_keys(encoder: ForecastModel) -> dict[str, Any]:
    """Those of Gateformer's config that describe it."""
    [kind] = (name for name in BACKBONES if type(encoder) is ARCHITECTURES[name])
    names = resolve_model({"architecture": kind}).keys() - {"architecture"}
    own = {name: getattr(encoder.config, name) for name in sorted(names)}
    if "group_layers" in own:  # It is handed one variate at a time, so they would never run.
        own["group_layers"] = 0
    return {"temporal_encoder": kind, BACKBONES[kind]: own}


def _install_encoder(model: ForecastModel, encoder: ForecastModel, frozen: bool) -> None:
    backbone, weights = model.temporal.backbone, encoder.state_dict()
    backbone.load_state_dict({name: weights[name] for name in backbone.state_dict()})
    if frozen:
        backbone.requires_grad_(False)
