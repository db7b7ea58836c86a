"""A stored gated fusor behind the interface of the networks, for code that expects a model."""

import shutil
from pathlib import Path
from typing import Any

from torch import Tensor

from modeling.base import DECILES, Forecast, ForecastConfig, ForecastModel
from timeloom.forecasters.folders import GATED
from timeloom.forecasters.fused import MethodMember
from timeloom.forecasters.gated.folder import COPIES, model_files
from timeloom.forecasters.gated.method import Gated


class GatedConfig(ForecastConfig):
    model_type = GATED


class GatedModel(ForecastModel):
    """It has no weights to train, and passes no gradients."""

    config_class = GatedConfig

    def __init__(self, gated: Gated, folder: Path) -> None:
        super().__init__(GatedConfig(context_length=gated.context_length or 1, quantile_levels=DECILES))
        self.gated, self.folder = gated, folder

    @property
    def mixes_variates(self) -> bool:
        return True

    def forecast(
        self, past_values: Tensor, prediction_length: int, periods: Tensor | None = None
    ) -> Forecast:
        self._check_request(past_values, prediction_length)
        return MethodMember(self.gated, None, None)(past_values, prediction_length, periods)

    def save_pretrained(self, save_directory: str | Path, *args: Any, **kwargs: Any) -> None:
        Path(save_directory).mkdir(parents=True, exist_ok=True)
        if (own := self.gated.model.folder) is not None:
            (copy := Path(save_directory, COPIES, "0")).mkdir(parents=True, exist_ok=True)
            for path in model_files(own):
                shutil.copyfile(path, copy / path.name)
        if (self.folder / COPIES).is_dir():
            shutil.copytree(self.folder / COPIES, Path(save_directory, COPIES), dirs_exist_ok=True)
        for path in reversed(model_files(self.folder)):  # The config goes last.
            shutil.copyfile(path, Path(save_directory, path.name))
