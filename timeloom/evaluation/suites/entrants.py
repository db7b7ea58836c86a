"""A model as a benchmark sees it: a name, a fingerprint, and a forecaster loaded only if it is needed."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from timeloom.evaluation.suites.cache import fingerprint_files
from timeloom.forecasters import Forecaster
from timeloom.forecasters.folders import BASELINES, find_folder, read_config


@dataclass
class Entrant:
    model: str | Path | Forecaster
    options: Mapping[str, Any]  # Keywords for each forecast.

    @property
    def name(self) -> str:
        return self.model.name if isinstance(self.model, Forecaster) else str(self.model)

    @cached_property
    def forecaster(self) -> Forecaster:
        return self.model if isinstance(self.model, Forecaster) else Forecaster.from_pretrained(self.model)

    def fingerprint(self) -> str | None:
        """Of the weights as they are now. None for an object, whose results therefore cannot be saved."""
        if isinstance(self.model, Forecaster):
            return None
        if self.model in BASELINES:
            return self.name
        if (path := Path(self.model).expanduser()).is_file():
            return fingerprint_files([path])
        folder = find_folder(self.model)
        read_config(folder)
        return fingerprint_files([folder / "config.json", *sorted(folder.glob("*.safetensors"))])
