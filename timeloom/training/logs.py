"""What a run reports: a progress bar, JSON lines, and accelerate's trackers."""

import json
import math
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from accelerate.tracking import LOGGER_TYPE_TO_CLASS, get_available_trackers
from tqdm import tqdm

from timeloom.errors import TimeloomError, note_logger, suggest
from timeloom.files import write_text
from timeloom.training.checkpoint import explaining_write_errors
from timeloom.training.config import TrainingConfig

logger = note_logger(__name__)

_SECONDS_BETWEEN_LINES = 30
_SHOWN = {"loss": ".4f", "validation_loss": ".4f", "points_per_second": ",.0f"}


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

    def __init__(self, config: TrainingConfig, output: Path | None, resumed_step: int, is_main: bool) -> None:
        self.history: list[dict[str, float]] = []
        self._output = output if is_main else None
        self._trackers: list[Any] = []
        self._shown: dict[str, str] = {}
        self._is_shown = config.progress and is_main
        self._last_line = time.monotonic()
        if self._output:
            path = self._output / "log.jsonl"
            self.history = _records_up_to(path, resumed_step) if resumed_step else []
            write_text(path, "".join(map(_json_line, self.history)))
            self._trackers = [_start_tracker(name, self._output, resumed_step) for name in config.trackers]
        hidden = None if self._is_shown else True  # None leaves it to tqdm, which draws only on a terminal.
        self._bar = tqdm(total=config.steps, initial=resumed_step, unit="step", disable=hidden, leave=False)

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
        elif "validation_loss" in figures or time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            logger.info("step %d: %s", step, text)
            self._last_line = time.monotonic()
            self._shown.pop("validation_loss", None)  # A later line would give it as that step's.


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
