"""Train one method at each learning rate, and train the best run again on other rows."""

import copy
import hashlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from adapt.graph import recall_leads
from adapt.inputs import TrainingTask, as_adapted, split_of, trains_in_groups
from adapt.methods import METHODS
from adapt.recipe import AdaptRecipe, training_keys
from adapt.remainders import RemainderCache, RemainderWindows
from adapt.report import Trial
from adapt.validation import Fold
from modeling.adapted.model import AdaptedModel
from modeling.base import ForecastModel
from timeloom.errors import collect_warnings, note_logger
from timeloom.series import SeriesSet, Split
from timeloom.training.fitting import fit
from timeloom.training.layouts import launched_with_deepspeed
from timeloom.training.loop import TrainingDiverged, TrainingResult
from timeloom.training.ranks import Ranks
from timeloom.training.schedule import learning_rate_at
from timeloom.training.windows import FileWindows, Timeline, WindowConfig, cut_windows, reads_level

logger = note_logger(__name__)

HALFWAY_ALLOWANCE = 1.01  # The best step flatters its own score, and later rows drift from these.
MOST_GROWTH = 3  # Of a repeat's steps. A short training part may have had only a few windows.


@dataclass(frozen=True)
class Trained:
    """A model, and the one of its shape that its training began with."""

    model: AdaptedModel
    start: AdaptedModel

    @torch.no_grad()
    def shrunk(self, share: float) -> AdaptedModel:
        """With only this share of its weights' change, which often does better (Wortsman et al., 2022)."""
        if share == 1:
            return self.model
        model = copy.deepcopy(self.model)
        for weights, first in zip(model.parameters(), self.start.parameters(), strict=True):
            weights.lerp_(first.to(weights.device), 1 - share)
        return model


@dataclass(frozen=True)
class BestRun(Trained):
    """The run that validated best."""

    trial: Trial
    is_halfway: bool
    windows: int  # That it was trained on.


@dataclass(frozen=True)
class RateSearch:
    """`folders` gives each run its own, to resume from, or None. `seconds` is each run's time limit."""

    series: SeriesSet
    settings: AdaptRecipe
    seconds: float | None
    known_graph: np.ndarray | None = None
    folders: Iterator[Path | None] = field(default_factory=lambda: itertools.repeat(None))
    accept_changes: bool = False
    remainders: dict[str, RemainderCache] = field(default_factory=dict)  # By method.

    def best_run(
        self, network: ForecastModel, method: str, rates: Sequence[float]
    ) -> tuple[BestRun | None, list[Trial]]:
        """The best run, unless every rate diverged, and what each rate gave. `network` is not changed."""
        data, windows, start = self._prepare(network, method)
        parameters = start.num_parameters(only_trainable=True)
        best, least, trials = None, math.inf, []
        for rate in rates:
            if Ranks().is_main:
                logger.info("Training %s parameters by %s, at a rate of %g.", f"{parameters:,}", method, rate)
            if (result := self._fit(start, method, windows, data, learning_rate=rate)) is None:
                trials.append(Trial(method, rate, parameters))
                continue
            progress, loss = result.progress, result.progress.best_validation_loss
            trials.append(
                Trial(method, rate, parameters, loss, progress.best_step, progress.step, progress.seconds)
            )
            if loss is not None and loss < least:
                best, least = (result.model, trials[-1]), loss
        if best is None:
            return None, trials
        midway = Trained(best[0], start).shrunk(0.5)
        # Scored as a user would forecast: over a final gap, that goes further ahead than was trained.
        with collect_warnings():
            fold, levels = Fold.of(self.series, data, split_of(self.settings)), start.config.quantile_levels
        half, whole = (
            getattr(fold.score(fold.forecast(each), levels), self.settings.criterion)
            for each in (midway, best[0])
        )
        is_halfway = half < HALFWAY_ALLOWANCE * whole
        model = _finished(midway if is_halfway else best[0], method)
        return BestRun(model, _finished(start, method), best[1], is_halfway, len(windows.train[0])), trials

    def repeat(self, network: ForecastModel, run: BestRun, split: Split) -> Trained | None:
        """Train as `run` was, on the training part of `split`, with nothing to validate on."""
        trial = run.trial
        with collect_warnings():
            data, windows, start = self._prepare(network, trial.method, split=str(split), epochs=None)
        windows = FileWindows(windows.train, [])
        # A few steps more can overfit, so it goes as often through its windows, and ends at the same rate.
        best_step, training = trial.best_step or 1, replace(self.settings.training, time_limit=self.seconds)
        last_rate = learning_rate_at(training, best_step - 1, trial.seconds * best_step / max(trial.steps, 1))
        path = {
            "learning_rate": trial.learning_rate,
            "steps": max(round(best_step * min(len(windows.train[0]) / run.windows, MOST_GROWTH)), 1),
            "final_fraction": round(min(last_rate / training.learning_rate, 1), 1),
        }
        result = self._fit(start, trial.method, windows, data, **path)
        if result is None:
            return None
        model = Trained(result.model, start).shrunk(0.5 if run.is_halfway else 1)
        return Trained(_finished(model, trial.method), _finished(start, trial.method))

    def _prepare(
        self, network: ForecastModel, method: str, **changes: Any
    ) -> tuple[WindowConfig, FileWindows, AdaptedModel]:
        # With one item, DualWeaver holds the statistics itself, and so it takes the user's units.
        weaves = METHODS[method].surrogates > 0
        standardize = not weaves or len(self.series.items) > 1
        data = replace(self.settings.data, standardize=standardize, **changes)
        windows = cut_windows([self.series], data, centered=weaves or not reads_level(network))
        start = self._untrained(network, method, windows.train[0].timeline)
        if self.settings.remainder and not start.config.own_loss:
            cache = self.remainders.setdefault(method, RemainderCache(self.settings.cache_megabytes * 2**20))
            windows = FileWindows(
                *([RemainderWindows(each, start, cache) for each in part] for part in windows)
            )
        return data, windows, start

    def _fit(
        self, start: AdaptedModel, method: str, windows: FileWindows, data: WindowConfig, **changes: Any
    ) -> TrainingResult | None:
        settings, folder = self.settings, next(self.folders)
        if folder:
            recall_leads(start, folder)
        own = {"model": digest_weights(start), "method": method, "columns": self.series.variates}
        try:
            return fit(
                copy.deepcopy(start),
                windows,
                data,
                replace(settings.training, time_limit=self.seconds, **changes),
                criterion=settings.criterion,
                output=folder,
                recipe=training_keys(settings) | own,
                accept_changes=self.accept_changes,
            )
        except TrainingDiverged:
            logger.info("That rate diverged, and is passed over.")
            return None

    def _untrained(self, network: ForecastModel, method: str, timeline: Timeline) -> AdaptedModel:
        """A copy of `network` in which only what `method` trains requires a gradient."""
        settings, series, traits = self.settings, self.series, METHODS[method]
        torch.manual_seed(settings.training.seed)
        trainee = traits.call("build", network, TrainingTask(settings, series, timeline, self.known_graph))
        # Under ZeRO every rank must run the same layers, and one might remember what another does not.
        if traits.mixes_variates and settings.cache_megabytes and not launched_with_deepspeed():
            trainee.memo = ActivationCache(settings.cache_megabytes)
        by_place = traits.mixes_variates or (trainee.mixes_variates and not trainee.reads_covariates)
        squared, own = settings.criterion == "mse", settings.loss == "own" and method == settings.method
        in_groups = trains_in_groups(series, settings, network)
        return as_adapted(
            trainee, series, settings, by_place, squared_loss=squared, own_loss=own, in_groups=in_groups
        )


def digest_weights(model: ForecastModel) -> str:
    """Of the weights that a run starts from, so that it does not resume as another model."""
    digest = hashlib.sha256()
    for tensor in model.state_dict().values():
        digest.update(tensor.cpu().float().contiguous().numpy().data)
    return digest.hexdigest()[:16]


def _finished(model: AdaptedModel, method: str) -> AdaptedModel:
    if hasattr(model.network, "memo"):
        model.network.memo = None
    METHODS[method].call("finish", model.network)
    return model


class ActivationCache:
    """What frozen weights computed for each window, kept across epochs and rates until it is full."""

    def __init__(self, megabytes: float) -> None:
        self._room = megabytes * 2**20
        self._rows: dict[bytes, Tensor] = {}

    def __call__(self, inputs: Tensor, compute: Callable[[], Tensor]) -> Tensor:
        """`compute()` gives a row for each row of `inputs`, and is not called if all have been seen."""
        rows = inputs.detach().cpu().contiguous().numpy()
        keys = [hashlib.sha256(row.data).digest() for row in rows]
        if all(key in self._rows for key in keys):
            return torch.stack([self._rows[key] for key in keys]).to(inputs.device)
        outputs = compute()
        for key, row in zip(keys, outputs.detach().cpu(), strict=True):
            if key not in self._rows and row.nbytes <= self._room:
                self._rows[key] = row.clone()
                self._room -= row.nbytes
        return outputs

    def __deepcopy__(self, copied: dict[int, Any]) -> Self:
        """Copies of a model have the same frozen weights, so they share one cache."""
        return self
