"""What a run reports: a progress bar, JSON lines, and accelerate's trackers."""

import json
import math
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from accelerate.tracking import LOGGER_TYPE_TO_CLASS, get_available_trackers
from tqdm import tqdm

from timeloom.errors import TimeloomError, note_logger, suggest
from timeloom.files import write_text
from timeloom.migrations import MARKER
from timeloom.training.checkpoint import explaining_write_errors
from timeloom.training.config import TrainingConfig
from timeloom.training.hub import without_paths

logger = note_logger(__name__)

_SECONDS_BETWEEN_LINES = 30
_SCORES = {f"zero_shot/{name}": ".3f" for name in ("sql", "crps", "loss", "mase", "covered")}
_SCORES |= {"validation_loss": ".4f"}
_SHOWN = {"loss": ".4f", **_SCORES, "points_per_second": ",.0f"}


def check_trackers(config: TrainingConfig) -> None:
    for name in config.trackers:
        if name not in LOGGER_TYPE_TO_CLASS:
            raise TimeloomError(
                f'training.trackers: "{name}" is unknown. {suggest(name, LOGGER_TYPE_TO_CLASS)}'
            )
        if name not in map(str, get_available_trackers()):
            raise TimeloomError(f'training.trackers: "{name}" is not installed. Run: pip install {name}')


class RunLog:
    """Keeps every record in `history`. Only the first rank's log shows or writes anything."""

    def __init__(self, config: TrainingConfig, resumed_step: int, is_main: bool) -> None:
        self.history: list[dict[str, float]] = []
        self._config, self._resumed_step = config, resumed_step
        self._output: Path | None = None
        self._trackers: list[Any] = []
        self._shown: dict[str, str] = {}
        self._is_shown = config.progress and is_main
        self._last_line = time.monotonic()
        hidden = None if self._is_shown else True  # None leaves it to tqdm, which draws only on a terminal.
        self._bar = tqdm(total=config.steps, initial=resumed_step, unit="step", disable=hidden, leave=False)

    def open(self, output: Path, recipe: Mapping[str, Any]) -> None:
        """From now on, write to `output` and to the trackers. Call it on the first rank."""
        self._output, path, step = output, output / "log.jsonl", self._resumed_step
        self.history = _records_up_to(path, step) if step else []
        write_text(path, "".join(map(_json_line, self.history)))
        for name in self._config.trackers:
            is_wandb = name == "wandb"
            self._trackers.append(
                _start_wandb(self._config, output, recipe, step)
                if is_wandb
                else _start_tracker(name, output, step)
            )

    def advance(self) -> None:
        self._bar.update()

    def record(self, step: int, figures: Mapping[str, float]) -> None:
        self.history.append({"step": step, **figures})
        if self._output:
            with explaining_write_errors(self._output):
                with (self._output / "log.jsonl").open("a", encoding="utf-8") as file:
                    file.write(_json_line(self.history[-1]))
                for tracker in self._trackers:
                    tracker.log(dict(figures), step=step)
        if self._is_shown:
            self._show(step, figures)

    def close(self) -> None:
        self._bar.close()
        for tracker in self._trackers:
            tracker.finish()

    def _show(self, step: int, figures: Mapping[str, float]) -> None:
        self._shown |= {name: format(figures[name], form) for name, form in _SHOWN.items() if name in figures}
        text = ", ".join(f"{name.replace('_', ' ')} {value}" for name, value in self._shown.items())
        if not self._bar.disable:
            self._bar.set_postfix_str(text, refresh=False)
        elif _SCORES.keys() & figures or time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            logger.info("step %d: %s", step, text)
            self._last_line = time.monotonic()
            for name in _SCORES:  # A later line would give it as that step's.
                self._shown.pop(name, None)


def _json_line(record: Mapping[str, float]) -> str:
    finite = {name: value for name, value in record.items() if math.isfinite(value)}  # JSON has no NaN.
    return json.dumps(finite) + "\n"


def _records_up_to(path: Path, step: int) -> list[dict[str, float]]:
    """Later records are of steps that will be taken again, and a kill may have cut the last one short."""
    records = []
    for line in path.read_bytes().splitlines() if path.exists() else ():
        try:
            records.append(json.loads(line))
        except ValueError:
            continue
    return [record for record in records if record["step"] <= step]


def _start_tracker(name: str, output: Path, resumed_step: int) -> Any:
    kind = LOGGER_TYPE_TO_CLASS[name]
    if name == "tensorboard":
        tracker = kind(name, output, purge_step=resumed_step + 1 if resumed_step else 0)
    else:
        tracker = kind(output.name, output) if kind.requires_logging_directory else kind(output.name)
    tracker.start()
    return tracker


def _start_wandb(config: TrainingConfig, output: Path, recipe: Mapping[str, Any], resumed_step: int) -> Any:
    """A run that resumes goes on under its id. One that starts again from nothing is a new run."""
    import wandb

    folder, id_file = output.resolve(), output / f"{MARKER}.wandb"
    # The trials of `adapt`, and the members that `fuse` trains, are runs inside the user's own.
    outermost = [folder, *(each for each in folder.parents if (each / MARKER).exists())][-1]
    name = config.run_name or os.environ.get("WANDB_NAME") or outermost.name
    tracker = LOGGER_TYPE_TO_CLASS["wandb"](
        config.project or os.environ.get("WANDB_PROJECT") or "timeloom",
        name="/".join([name, *folder.relative_to(outermost).parts]),
        id=id_file.read_text(encoding="utf-8") if resumed_step and id_file.is_file() else None,
        resume="allow" if resumed_step else None,
        config=without_paths(recipe),
        dir=output,
        reinit="create_new",  # The caller's program may have a run of its own.
    )
    try:
        tracker.start()
    except wandb.Error as error:
        raise TimeloomError(
            f"W&B could not start ({error}). Check training.project, and run `wandb login` or set "
            "WANDB_MODE=offline."
        ) from error
    write_text(id_file, tracker.run.id)
    return tracker
