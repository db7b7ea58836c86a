"""Against the real libraries, on local data. Each is optional."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.support.forecasting import seasonal_series, small_time_tracker
from timeloom import Forecaster, evaluate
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
