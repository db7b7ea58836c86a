"""Fit any model to the windows of users' files, stopping early on their validation parts."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from modeling.base import Forecast
from modeling.layers.quantiles import pinball_loss
from timeloom.errors import TimeloomError
from timeloom.forecasters.checkpoint import Checkpoint
from timeloom.recipes import plain
from timeloom.training.config import TrainingConfig
from timeloom.training.loop import TrainingResult, train
from timeloom.training.ranks import Ranks
from timeloom.training.windows import FileWindows, WindowConfig, WindowSet

Criterion = Literal["mse", "mae", "pinball"]

_SERIES_IN_A_VALIDATION_BATCH = 512
_POINTS_IN_A_VALIDATION_BATCH = 2**21  # Covariates count too.
_LEAST_STEPS_BETWEEN_VALIDATIONS = 20


def fit(
    model: Any,
    windows: FileWindows,
    data: WindowConfig,
    training: TrainingConfig,
    *,
    criterion: Criterion = "mse",
    output: str | Path | None = None,
    recipe: Any = None,
    accept_changes: bool = False,
) -> TrainingResult:
    """Run the training loop on `windows`. The validation loss is the `criterion` of the model's forecasts.

    The saved recipe gets a digest of each file, so that a run does not resume on other data.
    """

    def validation(candidate: Any) -> dict[str, float]:
        errors = forecast_errors(candidate, windows.validation, data.validation_windows)
        return {"loss": errors[criterion], **errors}

    files = [_digest(part) for part in windows.train] if output else []
    return train(
        model,
        partial(
            WindowStream,
            windows.train,
            data,
            training.seed,
            scored_only=not Checkpoint(model).mixes_variates,
            reader=model,
        ),
        _fitted_to(windows, data, training),
        output=output,
        validation=validation if windows.validation else None,
        recipe={**plain(recipe or {}), "data": plain(data), "files": files},
        accept_changes=accept_changes,
    )


class WindowStream:
    """Files take turns, a step each, and each is gone through in a new order every epoch.

    A step's windows and variates depend on its number alone, whatever the number of ranks. With
    `scored_only`, a batch leaves out the variates that do not count. It holds all that `reader` reads.
    """

    def __init__(
        self,
        files: Sequence[WindowSet],
        config: WindowConfig,
        seed: int,
        rank: int = 0,
        world_size: int = 1,
        scored_only: bool = False,
        reader: Any = None,
    ) -> None:
        if config.batch_size % world_size:
            raise TimeloomError(
                f"data.batch_size is {config.batch_size}, which {world_size} processes cannot share equally. "
                f"Make it a multiple of {world_size}."
            )
        self._files, self._config, self._seed, self._scored_only = files, config, seed, scored_only
        self._rank, self._share = rank, config.batch_size // world_size
        self._orders: dict[int, tuple[int, np.ndarray]] = {}
        self._step, self._reader = 0, reader

    def __next__(self) -> dict[str, Tensor]:
        turn, file = divmod(self._step, len(self._files))
        windows, variates = self._files[file], None
        first = turn * self._config.batch_size + self._rank * self._share
        epochs, places = np.divmod(first + np.arange(self._share), len(windows))
        numbers = [self._order(file, epoch)[places[epochs == epoch]] for epoch in np.unique(epochs)]
        if self._scored_only and windows.scored:
            variates = np.array(windows.scored)
        elif (sampled := self._config.sampled_variates(windows.variates)) < windows.variates:
            generator = np.random.default_rng([self._seed, 1, self._step])
            variates = np.sort(generator.choice(windows.variates, sampled, replace=False))
        self._step += 1
        chosen = np.concatenate(numbers)
        batch = windows.take(chosen, variates)
        return (
            batch
            if self._reader is None
            else _as_shown(batch, windows.inputs(chosen, self._reader), self._reader)
        )

    def state_dict(self) -> dict[str, Any]:
        return {"step": self._step}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._step = state["step"]

    def _order(self, file: int, epoch: int) -> np.ndarray:
        if file not in self._orders or self._orders[file][0] != epoch:
            generator = np.random.default_rng([self._seed, 0, file, epoch])
            order = generator.permutation(len(self._files[file]))
            if (cohorts := getattr(self._files[file], "cohorts", None)) is not None:
                order = order[cohorts].argsort(kind="stable")  # Those that one fit serves follow each other.
            self._orders[file] = epoch, order
        return self._orders[file][1]


def _as_shown(values: dict[str, Tensor], inputs: dict[str, Tensor], model: Any) -> dict[str, Tensor]:
    """As in a forecast, a network that waits to be asked for its group gets each series alone."""
    if not Checkpoint(model).reads_groups:
        return values | inputs
    variates = values["past_values"].shape[1]
    own = {name: each.flatten(0, 1)[:, None] for name, each in values.items()}
    return own | {
        name: each.repeat_interleave(variates, 0) for name, each in inputs.items() if name != "covariates"
    }


@torch.no_grad()
def forecast_errors(model: Any, files: Sequence[WindowSet], most_windows: int) -> dict[str, float]:
    """Each `Criterion` in standardised units, as a mean over files. Every rank calls this, and does a share.

    The pinball loss is doubled, so that it is the MAE for a model without quantiles.
    """
    ranks, means = Ranks(), []
    for windows in files:
        numbers = windows.spread(most_windows)[ranks.rank :: ranks.count]
        points = (windows.variates + len(windows.timeline.panel.names)) * (windows.context + windows.horizon)
        fitting = _SERIES_IN_A_VALIDATION_BATCH // windows.variates, _POINTS_IN_A_VALIDATION_BATCH // points
        size = max(min(fitting), 1)
        sums = torch.zeros(4, dtype=torch.float64)
        for start in range(0, len(numbers), size):
            sums += _summed_errors(model, windows, numbers[start : start + size], ranks.device)
        *totals, count = ranks.sum(sums).tolist()
        if not count:
            raise TimeloomError(
                f"{windows.timeline.name}: the validation part holds only missing values. Change --split."
            )
        means.append(np.array(totals) / count)
    return dict(zip(("mse", "mae", "pinball"), np.mean(means, 0).tolist(), strict=True))


def _summed_errors(model: Any, windows: WindowSet, numbers: np.ndarray, device: torch.device) -> Tensor:
    """The sums of the squared, absolute and pinball errors, and how many values they are over."""
    values = windows.take(numbers) | {"deviations": windows.deviations(numbers)}
    batch = _as_shown(values, windows.inputs(numbers, model), model)
    past, future, deviations = batch["past_values"], batch["future_values"], batch["deviations"]
    extras = {name: each.to(device) for name, each in batch.items() if name not in values}
    forecast = model.forecast(past.to(device), windows.horizon, **extras)
    future = future.where(past.isfinite().any(-1, keepdim=True), torch.nan)
    errors = point_errors(forecast, future, deviations, model.config.quantile_levels)
    return torch.cat([errors.sum(-1), errors.new_tensor([errors.shape[-1]])])


def point_errors(forecast: Forecast, future: Tensor, deviations: Tensor, levels: Sequence[float]) -> Tensor:
    """The squared, absolute and pinball errors (3, values) of each finite value of `future`."""
    scored = future.isfinite()
    errors = ((future - forecast.point.cpu()) / deviations)[scored]
    pinball = errors.abs()
    if forecast.quantiles is not None:
        shortfall = (future[..., None] - forecast.quantiles.cpu()) / deviations[..., None]
        pinball = pinball_loss(shortfall[scored], levels)
    return torch.stack([errors.square(), errors.abs(), pinball])


def _fitted_to(windows: FileWindows, data: WindowConfig, training: TrainingConfig) -> TrainingConfig:
    """Count epochs in steps, and validate a small file often enough to catch its best step."""
    epoch = math.ceil(sum(map(len, windows.train)) / data.batch_size)
    if data.epochs:
        training = replace(training, steps=math.ceil(data.epochs * epoch))
    if not windows.validation:
        return replace(training, patience=None, keep_best=False, validate_at_start=False)
    every = max(epoch, _LEAST_STEPS_BETWEEN_VALIDATIONS)
    return replace(training, validate_every=min(training.validate_every or every, every))


def _digest(windows: WindowSet) -> dict[str, Any]:
    timeline = windows.timeline
    digest = hashlib.sha256(timeline.values.data).hexdigest()[:16]
    return {"variates": windows.variates, "rows": int(timeline.starts[-1]), "sha256": digest}
