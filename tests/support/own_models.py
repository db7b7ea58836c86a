"""A user's working folder with model files in it."""

import sys
from contextlib import chdir, contextmanager
from pathlib import Path
from unittest import mock

from tests.support.training import REPOSITORY, SMALL_MODEL, small_recipe

EXAMPLE = SMALL_MODEL | {"architecture": "my_models.MyTracker", "gated_size": 7}

# No config class, and the stock weights: nothing but the class tells it from Time Tracker.
SHIFTED = """
import modeling
from offsets import OFFSET

class Shifted(modeling.TimeTrackerModel):
    def forecast(self, past_values, prediction_length, **inputs):
        plain = super().forecast(past_values, prediction_length, **inputs)
        return modeling.base.Forecast(plain.point + OFFSET, plain.quantiles + OFFSET)
"""

# No `post_init`, a tensor that is not saved, a config without annotations, and each form of import.
STRAIGHT = """
import torch, lab.parts.scaling
from modeling import ForecastConfig, ForecastModel
from modeling.base import (
    Forecast,  # é
    TrainingOutput,
)
from . import parts

class LineConfig(ForecastConfig):
    model_type = "line"

    def __init__(self, width=4, **kwargs):
        self.width = width
        super().__init__(**kwargs)

class Line(ForecastModel):
    config_class = LineConfig

    def __init__(self, config):
        super().__init__(config)
        self.head = torch.nn.Linear(config.width, 1)
        self.register_buffer("decay", 0.9 ** torch.arange(config.width), persistent=False)

    def forecast(self, past_values, prediction_length):
        from .parts.filling import filled

        latest = lab.parts.scaling.halved(filled(past_values))[..., -self.config.width :].float()
        return Forecast(self.head(latest * self.decay).expand(-1, -1, prediction_length) + parts.ONE)

    def forward(self, past_values, future_values):
        point = self.forecast(past_values, future_values.shape[-1]).point
        return TrainingOutput((point - future_values).nan_to_num().abs().mean())
"""

FILES = {
    "my_models.py": (REPOSITORY / "examples/my_models.py").read_text(encoding="utf-8"),
    "shifted.py": SHIFTED,
    "offsets.py": "OFFSET = 100\n",
    "unrelated.py": "SECRET = 1\n",
    "lab/line.py": STRAIGHT,
    "lab/parts/__init__.py": "ONE = 1\n",
    "lab/parts/scaling.py": "def halved(values):\n    return values / 2\n",
    "lab/parts/filling.py": "def filled(values):\n    return values.nan_to_num()\n",
}
MODELS = {
    "MyTracker": EXAMPLE,
    "Shifted": SMALL_MODEL | {"architecture": "shifted.Shifted"},
    "Line": {"architecture": "lab.line.Line", "width": 3, "context_length": 48},
}


def own_recipe(name, **training):
    return small_recipe(**{"steps": 2} | training) | {"model": MODELS[name]}


@contextmanager
def working_in(folder, changes=None):
    """Afterwards, the files can no longer be imported."""
    for name, text in (FILES | (changes or {})).items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(text, encoding="utf-8")
    tops = {Path(name).parts[0].removesuffix(".py") for name in FILES}
    with chdir(folder), mock.patch.multiple(sys, path=[*sys.path], dont_write_bytecode=True):
        try:
            yield
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] in tops]:
                del sys.modules[name]
