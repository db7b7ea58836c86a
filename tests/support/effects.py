"""Forecast the end of a made-up frame, around a model that knows only the usual season."""

import numpy as np

from timeloom import Forecaster
from timeloom.errors import collect_warnings


class Seasonal:
    """Repeats the mean of the last few seasons, and is sure of it."""

    def __init__(self, season=1, steps=56):
        self.season, self.count = season, max(steps // season, 3)

    def predict(self, context, prediction_length):
        count = min(self.count, context.shape[-1] // self.season)
        seasons = context[..., -count * self.season :].reshape(*context.shape[:-1], count, self.season)
        usual = np.nansum(seasons, -2) / np.maximum(np.isfinite(seasons).sum(-2), 1)
        return usual[..., np.arange(prediction_length) % self.season]

    def predict_quantiles(self, context, prediction_length, levels):
        return self.predict(context, prediction_length)[..., None].repeat(len(levels), -1)


def forecast_end(frame, horizon, season=1, explain=False, **options):
    """The forecast of the last `horizon` time stamps, with the `truth` beside it and warnings in `attrs`."""
    frame = frame if "item_id" in frame else frame.assign(item_id="A")
    ahead = frame.timestamp >= frame.timestamp.drop_duplicates().nlargest(horizon).min()
    plan = frame[ahead].drop(columns="target") if frame.shape[1] > 3 else None
    forecaster = Forecaster(Seasonal(season))
    call = forecaster.explain_df if explain else forecaster.predict_df
    with collect_warnings() as said:
        forecast = call(frame[~ahead], plan, prediction_length=horizon, **options)
    truth = frame.loc[ahead, ["item_id", "timestamp", "target"]].rename(columns={"target": "truth"})
    forecast = forecast.merge(truth).sort_values(["item_id", "timestamp"], ignore_index=True)
    forecast.attrs["warnings"] = " ".join(map(str, said))
    return forecast


def worst_miss(frame, horizon, season=1, **options):
    """For item A, as a share of its median."""
    forecast = forecast_end(frame, horizon, season, **options).query("item_id == 'A'")
    return (forecast.predictions - forecast.truth).abs().max() / forecast.truth.median()
