import re
import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given, strategies

from tests.support.direct import small_model
from timeloom import TimeloomError, TimeloomWarning, evaluate
from timeloom.series import Series, SeriesSet
from timeloom.training.fitting import WindowStream, forecast_errors
from timeloom.training.windows import WindowConfig, cut_windows


def counting(*lengths, variates=1):
    """Each value is its step, plus 1,000 for each variate and 100,000 for each item before it."""
    items = [
        Series(np.arange(length) + 1e3 * np.arange(variates)[:, None] + 1e5 * index, key=(index,))
        for index, length in enumerate(lengths)
    ]
    return SeriesSet(items, tuple(map(str, range(variates))), name="sales.csv")


def everything(windows):
    batch = windows.take(np.arange(len(windows)))
    return torch.cat([batch["past_values"], batch["future_values"]], -1)[:, 0].numpy()


def stream(files, rank=0, ranks=1, **settings):
    config = WindowConfig(4, 2, standardize=False, **settings)
    return WindowStream(cut_windows(files, config).train, config, 0, rank, ranks)


def test_windows_are_those_of_a_loop_over_each_item_and_part():
    series = counting(30, 50)
    config = WindowConfig(6, 3, split="0.6,0.2,0.2", min_context=4, standardize=False)
    [train], [validation] = cut_windows([series], config)
    for windows, bounds in ((train, [(4, 18), (4, 30)]), (validation, [(18, 24), (30, 40)])):
        expected = [
            [item.values[0, step] if step >= 0 else np.nan for step in range(origin - 6, origin + 3)]
            for item, (start, stop) in zip(series.items, bounds, strict=True)
            for origin in range(start, stop - 2)
        ]
        np.testing.assert_array_equal(everything(windows), expected)


def test_only_scored_columns_have_a_future_but_all_have_a_past():
    batch = next(stream([counting(50, variates=3)], scored=("1",)))
    assert batch["past_values"].isfinite().all()
    assert batch["future_values"].isfinite().all(0).all(-1).tolist() == [False, True, False]
    with pytest.raises(TimeloomError, match='no target "price" to score'):
        stream([counting(50)], scored=("price",))


def test_a_training_fraction_keeps_the_latest_windows_and_their_statistics():
    [train], _ = cut_windows([counting(200)], WindowConfig(4, 2, split="105,50,45", train_fraction=0.1))
    rows = np.arange(90, 105)
    assert len(train) == 10
    np.testing.assert_allclose(everything(train)[0], (rows[:6] - rows.mean()) / rows.std(), rtol=1e-6)


@given(
    context=strategies.integers(20, 400),
    horizon=strategies.integers(1, 100),
    split=strategies.sampled_from(["0.7,0.1,0.2", "0.6,0.2,0.2", "0.9,0.1,0", "1,0,0"]),
)
def test_a_short_file_is_told_a_number_of_rows_that_is_enough(context, horizon, split):
    config = WindowConfig(context, horizon, split=split)
    with pytest.raises(TimeloomError, match=r"sales\.csv has 20 rows") as error:
        cut_windows([counting(20)], config)
    needed = int(re.search(r"need ([\d,]+)", str(error.value))[1].replace(",", ""))
    assert len(cut_windows([counting(needed)], config).train[0]) > 0
    with pytest.raises(TimeloomError):
        cut_windows([counting(needed - 21)], config)


def test_short_items_are_left_out_with_a_warning():
    with pytest.warns(TimeloomWarning, match="1 of 3 series"):
        [train], _ = cut_windows([counting(40, 5, 40)], WindowConfig(4, 2, standardize=False))
    assert set(everything(train)[:, 0] // 1e5) == {0, 2}


def test_memory_is_that_of_the_series_and_not_of_its_windows():
    series, config = counting(50_000, variates=4), WindowConfig(512, 96)
    tracemalloc.start()
    next(WindowStream(cut_windows([series], config).train, config, seed=0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * series.items[0].values.nbytes  # Copies of the windows would take 200 times.


def test_an_epoch_holds_each_window_once_and_the_next_has_another_order():
    batches = stream([counting(35)], split="1,0,0", batch_size=4)
    first, second = torch.cat([next(batches)["past_values"][:, 0, 0] for _ in range(15)]).view(2, 30).tolist()
    assert sorted(first) == sorted(second) == list(range(30)) and first != second


def test_two_ranks_and_a_resumed_stream_give_the_batches_of_one():
    files, settings = [counting(60, variates=10), counting(40, variates=5)], {"variate_fraction": 0.4}
    whole, seen = stream(files, **settings), set()
    for step in range(12):
        halves = [stream(files, rank, 2, **settings) for rank in (0, 1)]
        for half in halves:
            half.load_state_dict(whole.state_dict())
        past = next(whole)["past_values"]
        assert past.shape == (32, 2 if step % 2 else 4, 4)
        assert past.equal(torch.cat([next(half)["past_values"] for half in halves]))
        seen |= set((past[0, :, 0] // 1000).tolist())
    assert len(seen) > 7


@pytest.mark.parametrize("standardize", [True, False])
def test_validation_errors_are_those_that_evaluate_gives(standardize):
    values = np.random.default_rng(0).normal(size=(2, 150)).cumsum(1) * [[1], [1e3]]
    series, model = SeriesSet([Series(values)], ("a", "b")), small_model("gateformer")
    windows = cut_windows([series], WindowConfig(24, 10, split="100,50,0", standardize=standardize))
    errors = forecast_errors(model, windows.validation, most_windows=1000)
    [score] = evaluate(series, model, 10, split="100,0,50")
    assert (errors["mse"], errors["mae"]) == pytest.approx((score.mse, score.mae), rel=1e-4)


def test_a_batch_of_validation_is_bounded_whatever_the_covariates(monkeypatch):
    rows, names = np.random.default_rng(0).normal(size=(101, 1200)), tuple(map(str, range(100)))
    series = SeriesSet([Series(rows[:1], covariates=rows[1:])], ("y",), covariates=names)
    windows, sizes = cut_windows([series], WindowConfig(1000, 24, split="1100,100,0")), []
    monkeypatch.setattr(
        "timeloom.training.fitting._summed_errors",
        lambda _, __, numbers, ___: sizes.append(len(numbers)) or torch.ones(4),
    )
    forecast_errors(None, windows.validation, most_windows=1000)
    assert sizes == [20, 20, 20, 17]  # Two million points each, at most.


@pytest.mark.parametrize(
    "before", [np.nan, 0.0, 1e-4 * np.sin(np.arange(105))], ids=["empty", "zero", "faint"]
)
def test_a_variate_that_starts_late_is_standardized_whatever_its_unit(before):
    values = np.random.default_rng(0).normal(size=(1, 200))
    values[:, :105] = before
    stored = []
    for unit, later in ((1e-3, 1), (1e3, 77)):
        series = SeriesSet([Series(unit * values * np.where(np.arange(200) < 150, 1, later))], ("new",))
        _, [validation] = cut_windows([series], WindowConfig(4, 2, split="100,50,50"))
        stored.append(validation.timeline.values[:, 105:150])
    np.testing.assert_allclose(*stored, rtol=1e-5)
    assert 0.5 < stored[0].std() < 2
