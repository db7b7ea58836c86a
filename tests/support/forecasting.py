"""Small models and series for the tests of forecasting and scoring."""

import numpy as np


def small_time_tracker(**settings):
    import torch

    from modeling import TimeTrackerConfig, TimeTrackerModel

    sizes = {
        "context_length": 64,
        "patch_length": 8,
        "output_patches": 2,
        "hidden_size": 16,
        "num_hidden_layers": 2,
        "num_attention_heads": 2,
        "head_size": 16,
        "expert_size": 16,
        "seasonal_periods": [4],
    }
    torch.manual_seed(0)
    return TimeTrackerModel(TimeTrackerConfig(**sizes | settings)).eval()


def seasonal_series(*shape, season=12, noise=0.1, seed=0):
    """Sines around 10, each with a phase of its own. The last axis is time."""
    random = np.random.default_rng(seed)
    phase = random.uniform(0, 2 * np.pi, (*shape[:-1], 1))
    return 10 + np.sin(2 * np.pi * np.arange(shape[-1]) / season + phase) + noise * random.normal(size=shape)


class MeanModel:
    """Someone else's point forecaster, which keeps what it was shown."""

    def __init__(self):
        self.shown = []

    def predict(self, context, prediction_length):
        self.shown.append(context)
        return np.repeat(context.mean(axis=-1, keepdims=True), prediction_length, axis=-1)


class Level:
    """Someone else's model, which knows of nothing but the mean."""

    def predict(self, context, prediction_length):
        return np.nanmean(context, -1, keepdims=True).repeat(prediction_length, -1)


def promoted_shops(count, days=120, ahead=7):
    """A long frame of shops that sell 30 more in a promotion, and the promotions ahead."""
    import pandas as pd

    random, dates = np.random.default_rng(0), pd.date_range("2024-01-01", periods=days + ahead)
    ids = pd.MultiIndex.from_product([[f"shop {number}" for number in range(count)], dates])
    frame = ids.to_frame(index=False, name=["item_id", "timestamp"])
    frame["deal"] = random.choice(["no", "yes"], len(frame), p=[0.8, 0.2])
    levels = np.repeat(random.uniform(50, 100, count), len(dates))
    frame["target"] = levels + 30 * (frame.deal == "yes") + random.normal(0, 4, len(frame))
    is_past = frame.timestamp < dates[days]
    return frame[is_past].reset_index(drop=True), frame[~is_past].drop(columns="target").reset_index(
        drop=True
    )
