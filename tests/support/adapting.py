import numpy as np
import pandas as pd
import torch

from adapt import adapt
from tests.support.time_tracker import small_model

HORIZON = 8
QUICK = {
    "learning_rates": [1e-2],
    "data.split": "0.7,0.1,0.2",
    "data.batch_size": 8,
    "data.validation_windows": 48,
    "training.steps": 12,
    "training.warmup_steps": 0,
    "training.time_limit": None,
    "training.progress": False,
}


def adapt_small(data, method, changes=None, model=None, **options):
    model = small_model() if model is None else model
    settings = {"horizon": HORIZON, "context": 32, "overrides": QUICK | (changes or {})} | options
    return adapt(data, method, model=model, **settings)


def waves(rows=400):
    """Three columns in very different units."""
    rng, time = np.random.default_rng(0), np.arange(rows)
    shapes = {name: np.sin(2 * np.pi * time / 12 + phase) for phase, name in enumerate("abc")}
    frame = pd.DataFrame({name: shape + 0.2 * rng.normal(size=rows) for name, shape in shapes.items()})
    return frame * [1, 1000, 0.01] + [0, 1e6, 5]


def shop(rows=700):
    """Sales follow today's price and weather, and the visits of a horizon ago."""
    rng = np.random.default_rng(0)
    price, visits = rng.normal(size=(2, rows))
    weather = rng.choice(["rain", "snow", "sun"], rows)
    sales = (
        50 - 3 * price + 4 * (weather == "sun") + 2 * np.roll(visits, HORIZON) + 0.2 * rng.normal(size=rows)
    )
    days = pd.date_range("2020-01-01", periods=rows)
    return pd.DataFrame(
        {"day": days, "price": 9 + price, "sales": sales, "weather": weather, "visits": visits}
    )


def tensor_of(frame):
    return torch.tensor(frame.to_numpy().T)[None]
