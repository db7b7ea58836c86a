"""The training loop that every model and stage uses, in one process, under DDP or under DeepSpeed ZeRO."""

import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor, nn

from timeloom.errors import TimeloomError, note_logger
from timeloom.recipes import plain
from timeloom.training.checkpoint import WEIGHTS, write_checkpoint
from timeloom.training.config import TrainingConfig
from timeloom.training.learner import Learner, Validation
from timeloom.training.logs import RunLog, check_trackers
from timeloom.training.ranks import Ranks
from timeloom.training.saves import Save, check_code, check_same_recipe, holding, latest_save, write_save
from timeloom.training.schedule import Progress, StopRequest, learning_rate_at

logger = note_logger(__name__)


class BatchStream(Protocol):
    """One rank's share of the data, without end. If it has a `close` method, the loop calls it."""

    def __next__(self) -> dict[str, Tensor]:
        """This rank's whole share of one step, as the model's arguments. Ranks give equally many rows."""

    def state_dict(self) -> dict[str, Any]:
        """JSON values, as of the last batch handed out. Ranks' keys are disjoint, or equal in value."""

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Takes the union over the ranks of the run that saved, which may have been more or fewer."""


class Scorer(Protocol):
    """Scores the model as it trains. Every rank calls it, with a whole model."""

    every: int | None
    names: tuple[str, ...]

    def __call__(self, model: Any) -> Mapping[str, float]:
        """A figure for each of `names`."""


class TrainingDiverged(TimeloomError):
    """The loss or the gradient is no longer finite."""


@dataclass(frozen=True)
class TrainingResult:
    """`model` has the final, averaged or best weights, in eval mode. Under DeepSpeed it is a copy."""

    _model: Any
    _device: torch.device
    progress: Progress
    stopped_by: str
    history: Sequence[Mapping[str, float]]

    @cached_property
    def model(self) -> Any:
        return self._model.to(self._device)  # Only now, since a sharded model may be too large for one.


def train(
    model: Any,
    open_stream: Callable[[int, int], BatchStream],
    config: TrainingConfig,
    *,
    output: str | Path | None = None,
    validation: Validation | None = None,
    zero_shot: Scorer | None = None,
    recipe: Any = None,
    accept_changes: bool = False,
) -> TrainingResult:
    """Train the parameters that require a gradient. Every rank calls this, with the same arguments.

    Args:
        model: A `ForecastModel`, or a function that builds one, which ZeRO-3 then shards as it is built.
        open_stream: Called with the rank and the number of ranks, it gives that rank's batches: the model's
            arguments, such as `past_values` and `future_values`, each (batch, variates, time).
        config: The optimizer, the schedule, and when to validate, save and stop.
        output: A folder that ends as a checkpoint. The same call resumes it. With None, no file is touched.
        validation: Fixed batches, or a function of the model that gives a loss, or figures with a "loss".
        zero_shot: Gives the figures that are logged as `zero_shot/NAME`.
        recipe: All that defines the run, a dataclass or a mapping. It is saved, and compared on resuming.
        accept_changes: Resume although the recipe has changed.

    Returns:
        The trained `model`, the run's `progress` and `history`, and the setting that it was `stopped_by`.

    Example:
        ```python
        result = train(model, lambda rank, ranks: MyBatches(rank, ranks), TrainingConfig(steps=500))
        print(result.progress.loss)
        ```
    """
    _check_best(config, validation, zero_shot)
    ranks, config = Ranks(), _with_launcher_precision(config)
    output = None if output is None else Path(output)
    recipe = {**plain(recipe or {}), "training": plain(config)}
    config = _with_native_precision(config, ranks)  # Not in the recipe, so that another machine resumes it.
    with ExitStack() as stack:
        save = None
        if output:
            check_trackers(config)
            stack.enter_context(holding(output, ranks))
            if save := ranks.on_main(lambda: latest_save(output)):
                ranks.on_main(lambda: check_same_recipe(save, recipe, accept_changes))
        stream = open_stream(ranks.rank, ranks.count)
        stack.callback(getattr(stream, "close", lambda: None))
        run = _Run(model, stream, config, ranks, output, validation, zero_shot, recipe, save)
        with closing(run.log), StopRequest(enabled=output is not None) as stop:
            if output:
                ranks.on_main(lambda: check_code(run.learner.outline, save, accept_changes))
                ranks.on_main(lambda: run.log.open(output, recipe))
            return run.finish(stop)


class _Run:
    def __init__(
        self,
        model: Any,
        stream: BatchStream,
        config: TrainingConfig,
        ranks: Ranks,
        output: Path | None,
        validation: Validation | None,
        zero_shot: Scorer | None,
        recipe: dict[str, Any],
        save: Save | None,
    ) -> None:
        self.stream, self.config, self.ranks = stream, config, ranks
        self.output, self.validation, self.zero_shot, self.recipe = output, validation, zero_shot, recipe
        self.progress = save.progress if save else Progress()
        self.saved_step = self.progress.step
        self.unlogged: list[dict[str, float]] = []
        self.learner = Learner(model, config, ranks, save)
        self.is_never_whole = self.learner.zero_stage == 3 and not isinstance(model, nn.Module)
        if save:
            stream.load_state_dict(save.stream)
            if _chooser(save.recipe) != _chooser(recipe):  # The best so far is not comparable.
                self.progress.best_validation_loss = self.progress.best_zero_shot = None
                self.progress.validation_step = self.progress.zero_shot_step = None
                self.progress.validations_since_best = 0
            is_over = self.progress.limit_reached(config)
            self._say("Already finished, at %s." if is_over else "Resuming from %s.", save.folder)
        self.log = RunLog(config, self.progress.step, ranks.is_main)
        self.started = time.monotonic() - self.progress.seconds

    def finish(self, stop: StopRequest) -> TrainingResult:
        config, progress = self.config, self.progress
        if config.validate_at_start and progress.step == 0:
            self._validate()
            self._score()
        while not (limit := progress.limit_reached(config)):
            must_stop = self._step(stop)
            if self._is_due(config.log_every):
                self._log_steps()
            if self._is_due(config.validate_every):
                self._validate()
            if self.zero_shot and self._is_due(self.zero_shot.every):
                self._score()
            if self._is_due(config.save_every) or must_stop:
                self._save()
            if must_stop:
                self._say("Stopped and saved at step %d. The same command resumes.", progress.step)
                stop.leave()
        self._log_steps()
        self._validate()  # For a run that was resumed with a limit that it had already passed.
        self._score()
        if self.output:
            self._write_checkpoint(self.output, limit)
        if self.output and self.is_never_whole:  # Mapped from the file, it takes no memory until it is used.
            model = self.learner.filled(load_file(self.output / WEIGHTS))
        else:
            model = self.learner.final_model()
        if stop.number:  # It came too late to stop a step, but the caller must not go on either.
            stop.leave()
        return TrainingResult(model, self.ranks.device, progress, limit, self.log.history)

    def _step(self, stop: StopRequest) -> bool:
        """Take a step. Returns whether any rank has been asked to stop."""
        progress, ranks, began = self.progress, self.ranks, time.monotonic()
        batch = self._next_batch()
        waited = time.monotonic() - began
        _seed_step(self.config.seed, progress.step, ranks)
        rate = learning_rate_at(self.config, progress.step, progress.seconds)
        own_loss, own_norm, figures = self.learner.step(batch, rate)
        points = sum(batch[name].numel() for name in ("past_values", "future_values") if name in batch)
        # Ranks must decide alike, so they share one clock and hear of each other's signals.
        loss, norm, points_read, seconds, waited, signalled = ranks.sum_numbers(
            own_loss,
            own_norm,
            points,
            (time.monotonic() - self.started) * ranks.is_main,
            waited,
            stop.number,
        )
        loss, norm, waited = (total / ranks.count for total in (loss, norm, waited))
        if not math.isfinite(loss + norm):
            raise TrainingDiverged(self._describe_divergence(loss, norm))
        progress.step, progress.seconds, progress.loss = progress.step + 1, seconds, loss
        progress.points += int(points_read)
        costs = {"points": points_read, "duration": time.monotonic() - began, "waited": waited}
        self.unlogged.append({"loss": loss, "gradient_norm": norm, **figures, "learning_rate": rate, **costs})
        self.log.advance()
        return signalled > 0

    def _next_batch(self) -> dict[str, Tensor]:
        """If any rank's data fails, as when the Hub stays away, all save the steps that were taken."""
        place = self.stream.state_dict()
        try:
            return self.ranks.on_each(lambda: next(self.stream))
        except TimeloomError:
            self._save(place)
            raise

    def _log_steps(self) -> None:
        """Record the means over the steps since the last record."""
        if steps := self.unlogged:
            means = {name: float(np.mean([s[name] for s in steps if name in s])) for name in steps[-1]}
            points, duration, waited = (means.pop(name) for name in ("points", "duration", "waited"))
            speed = {"points_per_second": points / duration, "data_wait": waited / duration}
            latest = {"learning_rate": steps[-1]["learning_rate"], "seconds": self.progress.seconds}
            self.log.record(self.progress.step, means | latest | speed)
            self.unlogged = []

    def _validate(self) -> None:
        if self.validation is None or self.progress.validation_step == self.progress.step:
            return
        figures = self.learner.validate(self.validation)
        if self.config.best_by:
            self.progress.validation_step = self.progress.step
            self.progress.validation_loss = figures["loss"] if math.isfinite(figures["loss"]) else None
        elif self.progress.record_validation(figures["loss"]) and self.config.restores_best:
            self.learner.keep_as_best()
        self.log.record(self.progress.step, {f"validation_{name}": value for name, value in figures.items()})

    def _score(self) -> None:
        progress = self.progress
        if self.zero_shot is None or progress.zero_shot_step == progress.step:
            return
        figures = {
            f"zero_shot/{name}": value for name, value in self.learner.validate(self.zero_shot).items()
        }
        progress.zero_shot_step = progress.step
        progress.zero_shot = {name: value for name, value in figures.items() if math.isfinite(value)}
        if (score := progress.zero_shot.get(self.config.best_by or "")) is not None:
            progress.validations_since_best += 1
            if progress.best_zero_shot is None or score < progress.best_zero_shot:
                progress.best_zero_shot, progress.best_step = score, progress.step
                progress.validations_since_best = 0
                self.learner.keep_as_best()
        self.log.record(progress.step, figures)

    def _save(self, place: dict[str, Any] | None = None) -> None:
        if self.output and self.saved_step != self.progress.step:
            write_save(
                self.output,
                self.ranks,
                model=self.learner.outline,
                weights=self.learner.gather(self.learner.averaged()),
                state=self.learner.state(),
                progress=self.progress,
                stream=self.stream.state_dict() if place is None else place,
                recipe=self.recipe,
                keep=self.config.keep_saves,
            )
            self.saved_step = self.progress.step

    def _write_checkpoint(self, output: Path, stopped_by: str) -> None:
        learner, weights = self.learner, self.learner.gather(self.learner.published())
        layout = {"processes": self.ranks.count, "zero_stage": learner.zero_stage}
        metrics = {**asdict(self.progress), "stopped_by": stopped_by, **layout}
        metrics |= metrics.pop("zero_shot")
        self.ranks.on_main(
            lambda: write_checkpoint(
                learner.outline, output, recipe=self.recipe, metrics=metrics, weights=weights
            ),
            fed_by=weights,
        )

    def _describe_divergence(self, loss: float, norm: float) -> str:
        fault = f"the gradient's norm is {norm}" if math.isfinite(loss) else f"the loss is {loss}"
        kept = f" The save of step {self.saved_step} in {self.output} is intact." if self.saved_step else ""
        return (
            f"{fault} at step {self.progress.step + 1}, so training stopped.{kept} Lower "
            f"training.learning_rate (now {self.config.learning_rate:g}), or look for extremes in the data."
        )

    def _is_due(self, every: int | None) -> bool:
        """At the last step everything is, so that the last save holds the last validation."""
        is_last = self.progress.limit_reached(self.config) is not None
        return is_last or (every is not None and self.progress.step % every == 0)

    def _say(self, message: str, *values: object) -> None:
        if self.ranks.is_main:
            logger.info(message, *values)


def _check_best(config: TrainingConfig, validation: Validation | None, zero_shot: Scorer | None) -> None:
    scores = [f"zero_shot/{name}" for name in zero_shot.names] if zero_shot else []
    if config.best_by and config.best_by not in scores:
        fix = f"This suite gives {scores[0]}." if scores else "Add `evaluation:` to a pretraining recipe."
        raise TimeloomError(f"training.keep_best goes by {config.best_by}, which is not scored. {fix}")
    if config.restores_best and not config.best_by and validation is None:
        other = f" Or set training.keep_best to {scores[0]}." if scores else ""
        raise TimeloomError(f"training.patience and training.keep_best need validation data.{other}")


def _chooser(recipe: Mapping[str, Any]) -> Any:
    """What the best step goes by, unless that is the validation loss."""
    score = recipe.get("training", {}).get("keep_best")
    return (score, {**(recipe.get("evaluation") or {}), "every": None}) if isinstance(score, str) else None


def _seed_step(seed: int, step: int, ranks: Ranks) -> None:
    """Dropout and sampling depend on the step alone, so a resumed run needs no generator's state."""
    own = int(np.random.SeedSequence([seed, step, ranks.rank]).generate_state(1)[0])
    torch.default_generator.manual_seed(own)
    if ranks.device.type != "cpu":
        torch.get_device_module(ranks.device).manual_seed(own)


def _with_launcher_precision(config: TrainingConfig) -> TrainingConfig:
    """Honour `accelerate launch --mixed_precision`."""
    asked = os.environ.get("ACCELERATE_MIXED_PRECISION", "no")
    if asked not in ("no", "bf16"):
        raise TimeloomError(
            f"timeloom trains in fp32 or bf16, not in {asked}. Pass --mixed_precision bf16 or no."
        )
    return replace(config, precision="bf16") if asked == "bf16" else config


def _with_native_precision(config: TrainingConfig, ranks: Ranks) -> TrainingConfig:
    if config.precision == "fp32" or ranks.on_main(lambda: has_bfloat16(ranks.device)):
        return config
    if ranks.is_main:
        logger.info("This processor would emulate bf16, which is far slower, so it trains in fp32.")
    return replace(config, precision="fp32")


def has_bfloat16(device: torch.device) -> bool:
    if device.type == "cpu":
        return any(map(torch.cpu.get_capabilities().get, ("avx512_bf16", "amx_bf16", "bf16")))
    return device.type != "cuda" or torch.cuda.is_bf16_supported(including_emulation=False)
