import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pretrain.corpus import CorpusConfig, CorpusStream, SourceConfig, WindowShape, shares, validation_batches
from pretrain.corpus.blocks import Block, select
from pretrain.corpus.windows import mixup
from tests.support.corpora import ROOM, corpus, draw, joined, numbered, points, write_utsd
from timeloom.errors import TimeloomError, TimeloomWarning


@pytest.fixture
def source_of(tmp_path):
    def write(series, name="a", **settings):
        write_utsd(tmp_path / name, series, shards=1)
        return {"kind": "dataset", "path": str(tmp_path / name), "validation_share": 0, **settings}

    return write


def test_a_window_is_a_stretch_of_one_series_padded_with_nan(source_of):
    lengths = [3, 10, 20, 63, 64, 65, 500]
    windows = draw(corpus(source_of(numbered(lengths)), lanes=1, batch_size=500), 6)
    seen = set()
    for window in windows:
        (steps,) = np.nonzero(~np.isnan(window))
        series = int(window[steps[0]] // ROOM)
        seen.add(series)
        assert (np.diff(steps) == 1).all() and (np.diff(window[steps]) == 1).all()
        assert len(steps) == min(lengths[series], 64)
        assert steps[0] <= 46 and steps[-1] >= 48
    assert seen == set(range(len(lengths)))


def test_a_history_begins_anywhere_up_to_the_crop(source_of):
    for source in (source_of(numbered([900] * 2)), {"kind": "synthetic"}):
        windows = draw(corpus(source, crop=8, batch_size=200, lanes=1), 2)
        blanked = np.bincount(np.isnan(windows).argmin(axis=1))
        assert blanked[:9].min() > 20 and blanked[9:].sum() < 20


def test_sources_mix_by_weight_within_the_contexts_they_serve(source_of):
    sources = [
        SourceConfig(**source_of(numbered([900] * 2), "a", weight=3)),
        SourceConfig(**source_of(numbered([50] * 90, first=100), "b", weight=1, contexts=[16])),
    ]
    stream = CorpusStream(CorpusConfig([WindowShape(64, 8, 6, 0), WindowShape(16, 4, 10, 0)], sources))
    batches = [next(stream) for _ in range(200)]
    long, short = joined(batches[::2]), joined(batches[1::2])
    assert long.shape == (600, 72) and short.shape == (1000, 20)
    assert (long < 100 * ROOM).all()
    assert (short[:, 0] >= 100 * ROOM).mean() == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize("buffer_megabytes", [8, 0.25])
def test_neither_one_very_long_nor_very_many_short_series_swamp(source_of, monkeypatch, buffer_megabytes):
    monkeypatch.setattr(shares, "PART_BYTES", 2**14)
    # Each group is worth 20,000 points: the long series by the root of 1,000 × 400,000.
    groups = [[400_000], [1000] * 20, [20] * 1000]
    rng = np.random.default_rng(0)
    series = [group + rng.random(length) / 2 for group, lengths in enumerate(groups) for length in lengths]
    source = source_of(series, long_series=1000)
    config = corpus(source, context=12, horizon=4, batch_size=50, lanes=1, buffer_megabytes=buffer_megabytes)
    shares_drawn = np.bincount(draw(config, 300)[:, 11].astype(int)) / 15_000
    np.testing.assert_allclose(shares_drawn, 1 / 3, atol=0.05)


def test_flat_missing_and_infinite_stretches_are_passed_over(source_of):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(4, 3000))
    values[0, 500:2500], values[1, 500:2500], values[2], values[3, ::50] = 7.0, np.nan, 1.0, np.inf
    windows = draw(corpus(source_of(list(values)), batch_size=2000), 5)
    assert not np.isinf(windows).any()
    assert 0.4 < np.isnan(windows).mean(axis=1).max() <= 0.5
    assert np.nanstd(windows[:, :48], axis=1).min() > 0
    assert (~np.isnan(windows[:, 48:])).any(axis=1).all()
    assert 0.8 < (np.diff(windows) == 0).mean(axis=1).max() <= 0.95


@pytest.mark.parametrize("buffer_megabytes", [8, 0.1])
@pytest.mark.parametrize("value", [1.0, np.nan])
def test_a_source_with_nothing_to_learn_is_an_error_and_no_hang(source_of, value, buffer_megabytes):
    with pytest.raises(TimeloomError, match="no usable window"):
        draw(corpus(source_of([np.full(9000, value)] * 4), buffer_megabytes=buffer_megabytes), 1)


def test_flips_negate_their_share_of_windows(source_of):
    windows = draw(corpus(source_of(numbered([900] * 2), flip=0.25), batch_size=500), 4)
    assert (np.diff(np.abs(windows)) == 1).all()
    assert (windows[:, -1] < 0).mean() == pytest.approx(0.25, abs=0.03)


def test_resampling_strides_or_averages_by_whole_factors(source_of):
    source = source_of(numbered([150, 220, 900, 900]), resample=0.5, resample_factors=[4])
    windows = draw(corpus(source, batch_size=500), 4)
    steps, series = np.diff(windows), windows[:, 47] // ROOM
    factors = steps[:, 47]
    assert ((steps == factors[:, None]) | np.isnan(steps)).all()
    assert set(factors[series == 0]) == {1} and set(factors[series == 1]) == {1, 4}
    assert (factors[series > 1] == 4).mean() == pytest.approx(0.5, abs=0.04)
    # The mean of four whole numbers in a row ends in a half.
    assert (windows[factors == 4, 47] % 1 == 0.5).mean() == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("scale", [1, 1e25, 1e-25])
def test_mixup_is_a_dirichlet_blend_of_standardised_windows(scale):
    members = np.random.default_rng(0).normal(5, [[1], [9], [3]], (4, 3, 40))
    members[0, 1, :6] = np.nan
    weights = np.random.default_rng(1).dirichlet([1.5] * 3, 4)
    expected = [
        sum(w * (m - np.nanmean(m[:30])) / np.nanstd(m[:30]) for w, m in zip(ws, ms, strict=True))
        for ws, ms in zip(weights, members, strict=True)
    ]
    mixed, heaviest = mixup(np.random.default_rng(1), (members * scale).astype(np.float32), context=30)
    np.testing.assert_allclose(mixed, expected, atol=1e-4)
    assert heaviest.tolist() == weights.argmax(axis=1).tolist()


def test_mixup_changes_its_share_of_windows(source_of):
    windows = draw(corpus(source_of(numbered([900] * 4, first=1), mixup=0.3), batch_size=500), 4)
    assert (windows[:, 0] < ROOM).mean() == pytest.approx(0.3, abs=0.04)


@pytest.mark.parametrize("buffer_megabytes", [8, 0.1])
def test_training_never_sees_the_validation_part(source_of, monkeypatch, buffer_megabytes):
    monkeypatch.setattr(shares, "PART_BYTES", 2**13)
    series = numbered([2000] * 12 + [60] * 30)
    source = source_of(series, validation_share=0.1)
    config = corpus(source, batch_size=600, buffer_megabytes=buffer_megabytes)
    held_out = points(np.concatenate([s[1800:] for s in series[:12]] + series[19::10]))
    assert points(joined(validation_batches(config))) <= held_out
    assert len(points(joined(validation_batches(config)))) > 0.95 * len(held_out)
    trained = points(draw(config, 20))
    assert not trained & held_out
    assert len(trained) > 0.95 * (sum(map(len, series)) - len(held_out))


def test_validation_is_fixed_and_not_augmented(source_of):
    source = source_of(numbered([2000] * 4), validation_share=0.1, flip=1, mixup=1, resample=1)
    first, second = (joined(validation_batches(corpus(source, crop=9, lanes=lanes))) for lanes in (1, 3))
    np.testing.assert_array_equal(first, second)
    assert (np.diff(first) == 1).all()


def test_synthetic_series_never_repeat_across_lanes_or_validation():
    config = corpus({"kind": "synthetic"}, context=500)
    windows = np.concatenate([draw(config, 4), joined(validation_batches(config))])
    assert len({window.tobytes() for window in windows}) == len(windows)


def test_a_source_too_small_to_validate_says_so(source_of):
    with pytest.warns(TimeloomWarning, match="nothing to hold out"):
        assert validation_batches(corpus(source_of(numbered([100] * 2), validation_share=0.1))) == []


@given(st.lists(st.lists(st.sampled_from([1.0, 2.0, np.nan]), max_size=9), min_size=1, max_size=6))
def test_nan_padding_is_trimmed_as_a_plain_loop_would(series):
    expected = []
    for values in series:
        observed = [step for step, value in enumerate(values) if not np.isnan(value)]
        if observed and observed[-1] - observed[0] >= 2:
            expected.append(values[observed[0] : observed[-1] + 1])
    stretches = select(Block.of([np.array(values) for values in series], 0), 0, False, 0, 1)
    assert stretches.lengths.tolist() == list(map(len, expected))
    np.testing.assert_array_equal(stretches.values, [value for values in expected for value in values])
