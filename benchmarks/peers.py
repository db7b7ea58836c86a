"""Other people's pretrained forecasters, with their published weights, as objects that timeloom can score."""

from typing import Any

import numpy as np
import torch

from timeloom import Forecaster, TimeloomError
from timeloom.evaluation.suites.folder import forward_filled


class _FixedReach:
    """A network that forecasts so many steps in a pass. Beyond them its forecast is fed back."""

    def step(self, past: torch.Tensor) -> torch.Tensor:
        """(series, reach) from (series, time), in which NaN is missing."""
        raise NotImplementedError

    @torch.inference_mode()
    def predict(self, context: np.ndarray, prediction_length: int) -> np.ndarray:
        series, length = torch.from_numpy(context).flatten(0, 1).float(), context.shape[-1]
        while series.shape[1] < length + prediction_length:
            series = torch.cat([series, self.step(series)], 1)
        return series[:, length : length + prediction_length].reshape(*context.shape[:2], -1).numpy()


class TinyTimeMixer(_FixedReach):
    """TTM-R2's main branch: point forecasts of 96 steps from 512."""

    context_length = 512

    def __init__(self) -> None:
        try:
            from tsfm_public.models.tinytimemixer import TinyTimeMixerForPrediction
        except ImportError as error:  # No extra holds it, since it would hold torch back.
            raise TimeloomError(f"TTM-R2 needs: pip install --no-deps granite-tsfm ({error})") from None
        self.network = TinyTimeMixerForPrediction.from_pretrained("ibm-granite/granite-timeseries-ttm-r2")

    def step(self, past: torch.Tensor) -> torch.Tensor:
        past = torch.nn.functional.pad(past, (self.context_length - past.shape[1], 0), value=torch.nan)
        inputs = {
            "past_values": past.nan_to_num()[..., None],
            "past_observed_mask": past.isfinite()[..., None],
        }
        return self.network(**inputs).prediction_outputs[..., 0]


class TimesFM(_FixedReach):
    """The median of TimesFM 2.5. It has no mask for gaps, so they hold the last value."""

    context_length = 2048

    def __init__(self) -> None:
        import transformers

        name = "google/timesfm-2.5-200m-transformers"
        self.network = transformers.TimesFm2_5ModelForPrediction.from_pretrained(name)

    def step(self, past: torch.Tensor) -> torch.Tensor:
        filled = torch.from_numpy(forward_filled(past.numpy())).nan_to_num()
        length = -(-past.shape[1] // 32) * 32  # Or it pads each past to 16,384 steps.
        return self.network(list(filled), forecast_context_len=length).mean_predictions


def chronos(name: str) -> Any:
    from chronos import BaseChronosPipeline

    return BaseChronosPipeline.from_pretrained(f"amazon/{name}", device_map="cpu")


PEERS = {
    "TTM-R2": lambda: Forecaster(TinyTimeMixer()),
    "Chronos-Bolt small": lambda: Forecaster(chronos("chronos-bolt-small")),
    "Chronos-2": lambda: Forecaster(chronos("chronos-2")),
    "TimesFM 2.5": lambda: Forecaster(TimesFM()),
    "AutoETS": lambda: Forecaster.from_pretrained("ets", context_length=512),
}
