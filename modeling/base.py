"""What every timeloom model offers: a loss to train on, a forecast, and a folder that loads anywhere."""

import copy
import inspect
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import MISSING, Field, dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import PretrainedConfig, PreTrainedModel
from transformers.utils import ModelOutput

from modeling.own_code import MAIN, PACKAGES, OwnClass
from modeling.portable import IS_INSTALLED, export_code, registered_class

FORMAT_VERSION = 3
DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
TARGET_LIMIT = 30.0  # In deviations. A series that wakes after a flat start must not swamp a batch.
MOST_ROLLING_STEPS = 512


@dataclass
class Forecast(ModelOutput):
    """`point` (batch, variates, horizon); `quantiles` adds an axis for the config's `quantile_levels`.

    `mean` is like `point`, where the network was trained to give one.
    """

    point: Tensor
    quantiles: Tensor | None = None
    mean: Tensor | None = None


class RollingForecast(NamedTuple):
    """Forecasts from several origins of one window. Their last axis of time holds them all, end to end."""

    forecast: Forecast
    times: Tensor  # Where each forecast step lies in the past and the future, joined.


@dataclass
class TrainingOutput(ModelOutput):
    """`loss` is a mean over windows, so that equal parts of a batch average to the whole."""

    loss: Tensor


class ForecastConfig(PretrainedConfig):
    """Settings that every model has. A subclass adds its own in `__init__`, or as annotated attributes.

    Args:
        context_length: The most steps of past that the model reads.
        quantile_levels: Rising levels that include 0.5. With none, it gives a point forecast alone.
        format_version: That of the stored checkpoint. Leave it at its default.
    """

    def __init__(
        self,
        context_length: int = 512,
        quantile_levels: Sequence[float] = (),
        format_version: int = FORMAT_VERSION,
        **kwargs: Any,
    ) -> None:
        if format_version > FORMAT_VERSION:
            raise ValueError(
                f"the checkpoint has format version {format_version}, and this code reads up to "
                f"{FORMAT_VERSION}. Upgrade timeloom."
            )
        levels = [float(level) for level in quantile_levels]
        if levels and (
            levels != sorted(set(levels)) or 0.5 not in levels or levels[0] <= 0 or levels[-1] >= 1
        ):
            raise ValueError(f"quantile_levels must rise, lie between 0 and 1 and include 0.5, not {levels}.")
        self.context_length = context_length
        self.quantile_levels = levels
        self.format_version = format_version
        super().__init__(**kwargs)
        self.require_at_least(1, "context_length")

    def __init_subclass__(cls, **kwargs: Any) -> None:
        # transformers would write an `__init__` that skips those of the parents.
        if "__init__" not in vars(cls):
            defaults = {name: vars(cls)[name] for name in inspect.get_annotations(cls) if name in vars(cls)}

            def initialize(self: Any, **settings: Any) -> None:
                made = {name: _default_of(value) for name, value in defaults.items()}
                super(cls, self).__init__(**made | settings)

            cls.__init__ = initialize  # type: ignore[method-assign, assignment]
        super().__init_subclass__(**kwargs)

    def to_dict(self) -> dict[str, Any]:
        own = {"model_type": self.model_type} if hasattr(self, "model_class") else {}
        return super().to_dict() | own

    @classmethod
    def from_dict(cls, config_dict: dict[str, Any], **kwargs: Any) -> Any:
        # Only installed code meets an older format: a checkpoint's copy is as old as its config.
        if config_dict.get("format_version", FORMAT_VERSION) < FORMAT_VERSION:
            config_dict = import_module("timeloom.migrations").migrate_config(config_dict)
        return super().from_dict(config_dict, **kwargs)

    def require_at_least(self, least: int, *names: str) -> None:
        for name in names:
            value = getattr(self, name)
            if not isinstance(value, int) or value < least:
                raise ValueError(f"{name} must be a whole number of {least} or more, not {value!r}.")


class ForecastModel(PreTrainedModel):
    """Values are (batch, variates, time) in the user's units, NaN where missing.

    A subclass of your own is saved with its code, and a recipe names it by its import path.
    """

    config_class: Any = ForecastConfig
    main_input_name = "past_values"
    _own_class: OwnClass | None = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # Its files are read now, since they may be edited while it trains. A script has yet to run on.
        cls._own_class = OwnClass.of(cls) if _is_own(cls) and cls.__module__ != MAIN else None

    def __init__(self, config: ForecastConfig) -> None:
        if _is_own(type(self)):
            config = _naming_its_class(config, self._own_class or OwnClass.of(type(self)))
        elif IS_INSTALLED and hasattr(config, "model_class"):
            raise ValueError(f"this config is of {config.model_class}, not of a {type(self).__name__}.")
        super().__init__(config)
        self.all_tied_weights_keys: dict[str, str] = {}  # Loading needs it, even without `post_init`.

    @property
    def mixes_variates(self) -> bool:
        """Whether one variate's forecast depends on the others."""
        return False

    @property
    def reads_periods(self) -> bool:
        """Whether it takes `periods` (batch, 4): the steps in an hour, a day, a week and a year."""
        return False

    @property
    def reads_phases(self) -> bool:
        """Whether it takes `phases` (batch, 4): how much of each of those has passed at the first step."""
        return False

    @property
    def reads_covariates(self) -> bool:
        """Whether it takes `covariates` (batch, covariates, time + horizon), NaN where not known."""
        return False

    def forward(self, past_values: Tensor, future_values: Tensor) -> TrainingOutput:
        """The training loss of a batch of windows.

        Args:
            past_values: (batch, variates, time) in your own units, NaN where missing.
            future_values: (batch, variates, horizon), the steps that follow.

        Returns:
            `loss`, a mean over the windows.

        Example:
            ```python
            model(torch.randn(4, 1, 96), torch.randn(4, 1, 24)).loss.backward()
            ```
        """
        raise NotImplementedError

    def forecast(self, past_values: Tensor, prediction_length: int) -> Forecast:
        """Forecast any number of steps. Gradients reach `past_values`.

        Args:
            past_values: (batch, variates, time) in your own units, NaN where missing.
            prediction_length: The steps to forecast.

        Returns:
            `point` (batch, variates, horizon) and, if the config has levels, `quantiles` (batch, variates,
            horizon, levels).

        Example:
            >>> from timeloom.forecasters.loading import load_model
            >>> load_model().forecast(torch.randn(4, 2, 300), prediction_length=24).quantiles.shape
            torch.Size([4, 2, 24, 9])
        """
        raise NotImplementedError

    def forecast_rolling(self, past_values: Tensor, prediction_length: int, **inputs: Any) -> RollingForecast:
        """Forecast for training, also from the tokens of the last `rolling_steps` if the model is causal.

        No forecast may depend on what comes after its origin. One that is not worth scoring is NaN.
        """
        times = past_values.shape[-1] + torch.arange(prediction_length, device=past_values.device)
        return RollingForecast(self.forecast(past_values, prediction_length, **inputs), times)

    def finish_step(self, sum_over_ranks: Callable[[Tensor], Tensor]) -> dict[str, float]:
        """Update what gradients do not, once after each optimizer step, and return figures to log."""
        return {}

    @classmethod
    def from_pretrained(cls, *args: Any, **kwargs: Any) -> Any:
        loaded = super().from_pretrained(*args, **kwargs)
        model, *report = loaded if isinstance(loaded, tuple) else (loaded,)
        if not any(hasattr(getattr(each, "config", None), "model_class") for each in model.modules()):
            return loaded
        # transformers leaves empty each tensor that `__init__` computes and that is not saved.
        with torch.random.fork_rng(devices=[]):
            whole = cls(model.config).eval()
        if (weights := next(model.parameters(), None)) is not None:
            whole.to(weights.device, None if weights.dtype == torch.float32 else weights.dtype)
        whole.load_state_dict(model.state_dict())
        return (whole, *report) if report else whole

    def save_pretrained(self, save_directory: str | Path, *args: Any, **kwargs: Any) -> None:
        """Save the weights and the config, and beside them the code that runs them without timeloom."""
        # Code that was itself loaded from a checkpoint is already flat, and transformers copies it.
        if not self.is_remote_code():
            export_code(self, Path(save_directory))
        with _without_loading_deepspeed():
            super().save_pretrained(save_directory, *args, **kwargs)

    @staticmethod
    def _check_request(past_values: Tensor, prediction_length: int) -> None:
        if past_values.ndim != 3 or 0 in past_values.shape or prediction_length < 1:
            raise ValueError(
                "past_values must be (batch, variates, time) with no empty axis, and prediction_length "
                f"1 or more; got {tuple(past_values.shape)} and {prediction_length}."
            )


def rolling_steps(length: int) -> int:
    """How far before the end of a past the first origin of a rolling forecast may lie."""
    return min(length // 2, MOST_ROLLING_STEPS)


def with_inputs(model: Any, **offered: Tensor | None) -> dict[str, Tensor]:
    """Those of `periods`, `phases` and `covariates` that `model` reads, as its keywords."""
    given = {name: values for name, values in offered.items() if values is not None}
    return {name: values for name, values in given.items() if getattr(model, f"reads_{name}", False)}


def _default_of(value: Any) -> Any:
    if not isinstance(value, Field):
        return value
    return value.default if value.default_factory is MISSING else value.default_factory()


def _is_own(kind: type) -> bool:
    return IS_INSTALLED and kind.__module__.partition(".")[0] not in PACKAGES


def _naming_its_class(config: ForecastConfig, own: OwnClass) -> ForecastConfig:
    """A copy that no loader can take for another class's."""
    config, model_type = copy.copy(config), type(config).model_type
    is_free = model_type and registered_class(model_type) in (None, own.kind)
    config.model_class, config.model_type = own, model_type if is_free else str(own)
    return config


@contextmanager
def _without_loading_deepspeed() -> Iterator[None]:
    """accelerate imports DeepSpeed to see if it wraps the model, and a broken one would stop the save."""
    if "deepspeed" in sys.modules:
        yield
        return
    sys.modules["deepspeed"] = None  # type: ignore[assignment]  # It now looks as if it were not installed.
    try:
        yield
    finally:
        del sys.modules["deepspeed"]
