"""Against the real libraries, on local data. Each is optional."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.support.forecasting import Level, seasonal_series, small_time_tracker
from timeloom import Forecaster, TimeloomError, TimeloomWarning, evaluate
from timeloom.forecasters.quantiles import DECILES

VALUES = seasonal_series(3, 2, 120, season=24) * [[1], [7]]
SMALL_CHRONOS = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2}
CHRONOS_SETTINGS = {
    "context_length": 64,
    "input_patch_size": 8,
    "input_patch_stride": 8,
    "output_patch_size": 8,
    "use_reg_token": True,
    "quantiles": list(DECILES),
}


@pytest.fixture(scope="module")
def forecaster():
    return Forecaster(small_time_tracker())


@pytest.mark.parametrize("targets", [["a"], ["a", "b"]])
def test_fev_scores_as_we_do(forecaster, targets, tmp_path, monkeypatch):
    fev = pytest.importorskip("fev")
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")
    hours = pd.date_range("2024-01-01", periods=120, freq="h").to_numpy()
    rows = [
        {"id": f"item {index}", "timestamp": hours, "a": a, "b": b} for index, (a, b) in enumerate(VALUES)
    ]
    pd.DataFrame(rows).to_parquet(tmp_path / "series.parquet")
    task = fev.Task(
        dataset_path=str(tmp_path / "series.parquet"),
        target=targets if len(targets) > 1 else targets[0],
        horizon=6,
        num_windows=2,
        seasonality=24,
        eval_metric="MASE",
        extra_metrics=["WQL"],
        quantile_levels=list(DECILES),
    )
    predictions, seconds = forecaster.predict_fev(task)
    summary = task.evaluation_summary(predictions, model_name="ours", inference_time_s=seconds)
    [score] = evaluate(VALUES[:, : len(targets)], forecaster, 6, windows=2, season=24)
    assert summary["MASE"] == pytest.approx(score.mase, rel=1e-4)
    assert summary["WQL"] == pytest.approx(score.crps, rel=0.05)  # fev averages ratios where we pool.


@pytest.mark.filterwarnings("ignore:Using `json`")
@pytest.mark.parametrize("variates", [1, 2])
def test_gluonts_scores_as_we_do(forecaster, variates):
    pytest.importorskip("gluonts")
    from gluonts.dataset.split import split
    from gluonts.ev.metrics import MASE, MeanWeightedSumQuantileLoss
    from gluonts.model import evaluate_model

    start = pd.Period("2024-01-01", "h")
    entries = [{"start": start, "target": item[:variates].squeeze(), "item_id": "x"} for item in VALUES]
    test_data = split(entries, offset=-12)[1].generate_instances(prediction_length=6, windows=2)
    predictor = forecaster.to_gluonts(6)
    metrics = [MASE(), MeanWeightedSumQuantileLoss(quantile_levels=DECILES)]
    theirs = evaluate_model(predictor, test_data=test_data, metrics=metrics, seasonality=24)
    [score] = evaluate(VALUES[:, :variates], forecaster, 6, windows=2, season=24)
    assert theirs.iloc[0].tolist() == pytest.approx([score.mase, score.crps], rel=1e-4)
    assert next(predictor.predict(test_data.input)).start_date == start + 108


def test_a_chronos_bolt_folder_forecasts_as_its_pipeline_does(tmp_path):
    bolt = pytest.importorskip("chronos.chronos_bolt")
    from transformers import T5Config

    config = T5Config(d_model=16, d_ff=16, d_kv=8, num_heads=2, num_layers=1, vocab_size=2)
    config.decoder_start_token_id, config.chronos_pipeline_class = 0, "ChronosBoltPipeline"
    config.chronos_config = {
        "context_length": 64,
        "prediction_length": 8,
        "input_patch_size": 8,
        "input_patch_stride": 8,
        "quantiles": list(DECILES),
    }
    torch.manual_seed(0)
    model = bolt.ChronosBoltModelForForecasting(config).eval()
    model.save_pretrained(tmp_path)
    theirs, _ = bolt.ChronosBoltPipeline(model).predict_quantiles(
        torch.tensor(VALUES).flatten(0, 1).float(), 8
    )
    ours = Forecaster.from_pretrained(tmp_path).predict_quantiles(VALUES, 8, bounds=None)
    np.testing.assert_allclose(ours.reshape(theirs.shape), np.sort(theirs.numpy()), 1e-4)


def test_chronos_3_does_not_learn_from_batch_mates():
    chronos = pytest.importorskip("chronos.chronos3")
    torch.manual_seed(0)
    config = chronos.Chronos3Config(**SMALL_CHRONOS, chronos_config=CHRONOS_SETTINGS)
    model = chronos.Chronos3Model(config).eval()
    for weight in model.parameters():
        torch.nn.init.normal_(weight, std=0.3)
    forecaster = Forecaster(chronos.Chronos3Pipeline(model))
    np.testing.assert_allclose(forecaster.predict(VALUES, 8)[:1], forecaster.predict(VALUES[:1], 8), 1e-4)


def test_chronos_2_gets_whole_items_and_its_frame_is_ours():
    chronos = pytest.importorskip("chronos.chronos2")
    torch.manual_seed(0)
    config = chronos.Chronos2CoreConfig(**SMALL_CHRONOS, chronos_config=CHRONOS_SETTINGS)
    pipeline = chronos.Chronos2Pipeline(chronos.Chronos2Model(config).eval())
    hours = pd.date_range("2024-01-01", periods=120, freq="h")
    frame = pd.concat(
        pd.DataFrame({"item_id": name, "timestamp": hours, "a": a, "b": b})
        for name, (a, b) in zip("zxy", VALUES, strict=True)
    )
    call = {"prediction_length": 8, "target": ["a", "b"], "context_length": 40, "batch_size": 4}
    theirs, ours = pipeline.predict_df(frame, **call), Forecaster(pipeline).predict_df(frame, **call)
    assert list(ours) == list(theirs)
    pd.testing.assert_frame_equal(ours.iloc[:, :3], theirs.iloc[:, :3])
    # Random weights give quantiles that cross, and ours never do.
    np.testing.assert_allclose(ours.iloc[:, 4:], np.sort(theirs.iloc[:, 4:]), 1e-4)


def priced_shops():
    """Two shops whose sales follow the price and a deal, and a third with no sales on record."""
    random = np.random.default_rng(0)
    price, deal = random.uniform(1, 5, (3, 200)), random.random((3, 200)) < 0.2
    sales = 100 - 8 * price + 30 * deal + random.normal(size=(3, 200))
    sales[2, :-6] = np.nan
    return sales, price, deal


@pytest.mark.filterwarnings("ignore:.*point forecast alone")
def test_fev_passes_covariates_and_survives_an_empty_series(tmp_path, monkeypatch):
    fev = pytest.importorskip("fev")
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")
    days, (sales, price, deal) = pd.date_range("2024-01-01", periods=200).to_numpy(), priced_shops()
    columns = {"target": sales, "price": price, "deal": np.where(deal, "yes", "no"), "rain": price[::-1]}
    rows = [{"id": str(at), "timestamp": days} | {k: v[at] for k, v in columns.items()} for at in range(3)]
    pd.DataFrame(rows).to_parquet(tmp_path / "series.parquet")
    roles = {"known_dynamic_columns": ["price", "deal"], "past_dynamic_columns": ["rain"]}
    task = fev.Task(dataset_path=str(tmp_path / "series.parquet"), horizon=6, **roles)
    with pytest.warns(TimeloomWarning, match='no forecast for "2"'):
        [window], _ = Forecaster(Level()).predict_fev(task, holidays="US")
    point = np.array(window["target"]["predictions"])
    assert np.abs(point - sales[:, -6:])[:2].mean() < 2 and not point[2].any()


@pytest.mark.filterwarnings("ignore:Using `json`")
def test_gluonts_passes_covariates_and_survives_an_empty_series(forecaster):
    pytest.importorskip("gluonts")
    from gluonts.dataset.split import split
    from gluonts.ev.metrics import MAE
    from gluonts.model import evaluate_model

    sales, price, deal = priced_shops()
    sales[2, 0] = 70  # Long before the model's context.
    entries = [
        {"start": pd.Period("2024-01-01", "D"), "target": y, "feat_dynamic_real": np.stack([p, d])}
        | {"past_feat_dynamic_real": p[None, ::-1]}
        for y, p, d in zip(sales, price, deal, strict=True)
    ]
    test_data = split(entries, offset=-6)[1].generate_instances(prediction_length=6)
    with pytest.warns(TimeloomWarning, match='no forecast for "2"'):
        errors = evaluate_model(forecaster.to_gluonts(6), test_data=test_data, metrics=[MAE()], axis=1)
    np.testing.assert_array_less(errors.iloc[:2, 0], 2)
    assert errors.iloc[2, 0] == pytest.approx(np.abs(sales[2, -6:] - 70).mean())


@pytest.mark.parametrize("frequency", ["15min", "h", "B", "W-TUE", "M", "2M", "Q-NOV", "Y"])
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Using `json`")
def test_a_gluonts_start_gives_each_step_its_own_date(frequency):
    pytest.importorskip("gluonts")
    from timeloom.integrations.gluonts import _as_series

    periods = pd.period_range("2001-03-07 05:30", periods=30, freq=frequency)
    [item] = _as_series([{"start": periods[0], "target": np.ones(30)}]).items
    assert item.timestamps.tolist() == periods.start_time.tolist()


def test_chronos_2_is_handed_the_covariates_as_its_own_predict_df_does():
    chronos = pytest.importorskip("chronos.chronos2")
    torch.manual_seed(0)
    config = chronos.Chronos2CoreConfig(**SMALL_CHRONOS, chronos_config=CHRONOS_SETTINGS)
    model = chronos.Chronos2Model(config).eval()
    for weight in model.parameters():
        torch.nn.init.normal_(weight, std=0.3)
    pipeline, (sales, price, deal) = chronos.Chronos2Pipeline(model), priced_shops()
    whole = pd.DataFrame(
        {"item_id": "a", "timestamp": pd.date_range("2024-01-01", periods=200), "target": sales[0]}
    )
    whole = whole.assign(price=price[0], deal=np.where(deal[0], "yes", "no"), rain=price[1])[-72:]
    frames, call = (whole[:-8], whole[-8:].drop(columns=["target", "rain"])), {"prediction_length": 8}
    forecaster = Forecaster(pipeline)
    ours = forecaster.predict_df(*frames, bounds=None, **call)
    np.testing.assert_allclose(
        ours.iloc[:, 4:], np.sort(pipeline.predict_df(*frames, **call).iloc[:, 4:]), 1e-3
    )
    parts = forecaster.explain_df(*frames, bounds=None, **call)
    np.testing.assert_allclose(parts.loc[:, "baseline":].sum(axis=1), ours.predictions)
    assert parts[["price", "deal", "rain"]].abs().max().min() > 1e-3


@pytest.mark.filterwarnings("ignore:Using `json`", "ignore:.*uses no covariates")
@pytest.mark.parametrize("name", ["in memory", "seasonal-naive"])
def test_a_gluonts_predictor_comes_back_from_a_folder_that_has_moved(forecaster, name, tmp_path):
    gluonts = pytest.importorskip("gluonts.model")
    limits = {"context_length": 50, "season": 5}
    if name == "in memory":
        chosen = Forecaster(forecaster.method, **limits)
    else:
        chosen = Forecaster.from_pretrained(name, **limits)
    predictor = chosen.to_gluonts(np.int64(6), [0.25, 0.5], holidays="US", bounds=(None, VALUES[0, 0].mean()))
    predictor.serialize(tmp_path / "first")
    loaded = gluonts.Predictor.deserialize((tmp_path / "first").rename(tmp_path / "second"))
    entries = [{"start": pd.Period("2024-01-01", "D"), "target": VALUES[0, 0]}]
    ours, theirs = (next(each.predict(entries)) for each in (predictor, loaded))
    assert theirs.forecast_keys == ["mean", "0.25", "0.5"]
    np.testing.assert_allclose(theirs.forecast_array, ours.forecast_array, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:Using `json`")
def test_a_gluonts_predictor_that_could_not_come_back_is_not_serialized(tmp_path):
    gluonts = pytest.importorskip("gluonts.model")
    with pytest.raises(TimeloomError, match="cannot be serialized"):
        Forecaster(Level()).to_gluonts(6).serialize(tmp_path)
    assert not list(tmp_path.iterdir())
    gluonts.Predictor.serialize(Forecaster(Level()).to_gluonts(6), tmp_path)  # All that release 0.1 wrote.
    with pytest.raises(TimeloomError, match="Serialize it again"):
        gluonts.Predictor.deserialize(tmp_path)


@pytest.mark.filterwarnings("ignore:Using `json`")
def test_gluonts_can_be_given_the_mean(forecaster):
    pytest.importorskip("gluonts")
    [forecast] = forecaster.to_gluonts(6, point="mean").predict(
        [{"start": pd.Period("2024-01-01", "h"), "target": VALUES[0, 0]}]
    )
    frame = pd.DataFrame(
        {
            "item_id": 0,
            "timestamp": pd.date_range("2024-01-01", periods=120, freq="h"),
            "target": VALUES[0, 0],
        }
    )
    expected = forecaster.predict_df(frame, prediction_length=6, point="mean")
    np.testing.assert_allclose(forecast.mean, expected.predictions, rtol=1e-5)
    assert not np.allclose(forecast.mean, forecast.median)
