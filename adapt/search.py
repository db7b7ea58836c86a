"""Train one method at each learning rate, and keep the run that does best on the validation part."""

import copy
import hashlib
import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from adapt.finetuning import add_lora, merge_lora, unfreeze_head
from adapt.graph import add_graph
from adapt.memo import Memo
from adapt.recipe import SURROGATES, AdaptRecipe
from adapt.regression import statistics_of
from adapt.report import Trial
from modeling.adapted.model import AdaptedModel
from modeling.base import ForecastModel
from modeling.dual_weaver.model import DualWeaverModel
from timeloom.recipes import plain
from timeloom.series import SeriesSet
from timeloom.training.fitting import fit, forecast_errors
from timeloom.training.layouts import launched_with_deepspeed
from timeloom.training.loop import TrainingDiverged
from timeloom.training.ranks import Ranks
from timeloom.training.windows import FileWindows, Timeline, cut_windows

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Search:
    """`folders` gives each trial its own, to resume from, or None."""

    series: SeriesSet
    settings: AdaptRecipe
    known_graph: np.ndarray | None
    folders: Iterator[Path | None]
    accept_changes: bool

    def run(
        self, network: ForecastModel, method: str, rates: Sequence[float]
    ) -> tuple[AdaptedModel | None, list[Trial]]:
        """The best model, unless every rate diverged, and what each rate gave. `network` is not changed."""
        settings, ranks = self.settings, Ranks()
        # With one item, DualWeaver holds the statistics itself, and so it takes the user's units.
        data = replace(settings.data, standardize=method not in SURROGATES or len(self.series.items) > 1)
        windows = cut_windows([self.series], data)
        start = self._untrained(network, method, windows.train[0].timeline)
        parameters = start.num_parameters(only_trainable=True)
        limit = settings.training.time_limit
        share = limit and limit / sum(len(each) for _, each in settings.stages)
        recipe = plain(settings) | {
            "model": _digest(start),
            "method": method,
            "columns": self.series.variates,
        }
        del recipe["learning_rates"], recipe["first_stage_rates"]

        best, least, trials = None, math.inf, []
        for rate in rates:
            if ranks.is_main:
                logger.info("Training %s parameters by %s, at a rate of %g.", f"{parameters:,}", method, rate)
            try:
                result = fit(
                    copy.deepcopy(start),
                    windows,
                    data,
                    replace(settings.training, learning_rate=rate, time_limit=share),
                    criterion=settings.criterion,
                    output=next(self.folders),
                    recipe=recipe,
                    accept_changes=self.accept_changes,
                )
            except TrainingDiverged:
                logger.info("That rate diverged, and is passed over.")
                trials.append(Trial(method, rate, parameters))
                continue
            progress, loss = result.progress, result.progress.best_validation_loss
            trials.append(
                Trial(method, rate, parameters, loss, progress.best_step, progress.step, progress.seconds)
            )
            if loss is not None and loss < least:
                best, least = result.model, loss
        if best is not None:
            best = self._pulled_back(best, start, least, windows)
            if hasattr(best.network, "memo"):
                best.network.memo = None
            if method == "lora":
                merge_lora(best.network)
        return best, trials

    def _pulled_back(
        self, trained: AdaptedModel, start: AdaptedModel, loss: float, windows: FileWindows
    ) -> AdaptedModel:
        """Halfway back to the starting weights, if that validates better (Wortsman et al., 2022)."""
        halfway = copy.deepcopy(trained)
        with torch.no_grad():
            for weights, first in zip(halfway.parameters(), start.parameters(), strict=True):
                if first.requires_grad:
                    weights.lerp_(first.to(weights.device), 0.5)
        errors = forecast_errors(halfway, windows.validation, self.settings.data.validation_windows)
        return halfway if errors[self.settings.criterion] < loss else trained

    def _untrained(self, network: ForecastModel, method: str, timeline: Timeline) -> AdaptedModel:
        """A copy of `network` in which only what `method` trains requires a gradient."""
        settings, variates, context = self.settings, self.series.variates, self.settings.data.context
        torch.manual_seed(settings.training.seed)
        if method in SURROGATES:
            shape = {"variates": len(variates), "surrogates": SURROGATES[method], "context_length": context}
            trainee = DualWeaverModel.around(
                network, **shape, **statistics_of(timeline), **plain(settings.dualweaver)
            )
        elif method == "graph":
            trainee = add_graph(network, settings.graph, len(variates), context, self.known_graph)
        else:
            trainee = copy.deepcopy(network).requires_grad_(method == "full")
            if method == "head":
                unfreeze_head(trainee)
            elif method == "lora":
                add_lora(trainee, settings.lora)
        # Under ZeRO every rank must run the same layers, and one might remember what another does not.
        if method in (*SURROGATES, "graph") and settings.cache_megabytes and not launched_with_deepspeed():
            trainee.memo = Memo(settings.cache_megabytes)
        return AdaptedModel.around(
            trainee,
            context_length=context,
            variates=variates if trainee.mixes_variates else (),
            squared_loss=settings.criterion == "mse",
            own_loss=settings.loss == "own" and method == settings.method,
        )


def _digest(model: AdaptedModel) -> str:
    """Of the weights that a trial starts from, so that it does not resume as another model."""
    digest = hashlib.sha256()
    for tensor in model.state_dict().values():
        digest.update(tensor.cpu().float().contiguous().numpy().data)
    return digest.hexdigest()[:16]
