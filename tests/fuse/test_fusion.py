import json
import shutil

import numpy as np
import pytest
import torch

from fuse import load_fused
from fuse.window_gate import alternating_batches
from modeling import AdaptedModel
from modeling.fusor.features import FEATURE_NAMES
from modeling.fusor.members import NetworkMember
from tests.support.adapting import shop
from tests.support.fusion import Recent, as_series, cycles, quick_fuse, regimes
from tests.support.time_tracker import small_model, wavy
from timeloom import Forecaster, TimeloomError, TimeloomWarning, evaluate, read_series
from timeloom.series import Series, SeriesSet

SPLIT = "0.5,0.3,0.2"
NAIVE = ["seasonal-naive", "naive"]


@pytest.fixture(scope="module")
def joint(tmp_path_factory):
    """Trained on two files of different lengths, widths, units and horizons."""
    folder, files = tmp_path_factory.mktemp("joint"), [regimes(), regimes(3, 2000, seed=1, unit=1e4)]
    overrides = {"training.steps": 80, "fusor.penalties": [1, 0.0001]}
    return folder, quick_fuse(files, NAIVE, overrides, horizon=[6, 4], output=folder)


def test_where_regimes_alternate_the_fusor_beats_every_member_and_fixed_blend(joint):
    folder, result = joint
    assert [each.horizon for each in result.comparisons] == [6, 4]
    for members, ensembles in (each.test for each in result.comparisons):
        rivals = [*members.values(), ensembles["mean of top 2"], ensembles["forward selection"]]
        assert ensembles["fusor"].mse < 0.8 * min(errors.mse for errors in rivals)
    assert json.loads((folder / "metrics.json").read_text())["penalty"] == 0.0001


def test_variates_of_different_kinds_get_their_own_weights(tmp_path):
    walk = 30 + 0.2 * np.random.default_rng(0).normal(size=(1, 400)).cumsum(-1)
    data = as_series(np.vstack([cycles(1).items[0].values, walk]))
    [own] = quick_fuse(data, NAIVE).comparisons
    [shared] = quick_fuse(data, NAIVE, {"fusor.each_variate": False}, output=tmp_path).comparisons
    assert own.test.ensembles["fusor"].mse < 0.9 * shared.test.ensembles["fusor"].mse
    [score] = evaluate(data, tmp_path, 6, split=SPLIT)
    assert score.mse == pytest.approx(shared.test.ensembles["fusor"].mse, rel=1e-4)


def test_a_fusor_serves_a_file_that_it_never_saw(joint):
    folder, trained = joint
    result = quick_fuse(regimes(2, seed=2, unit=1e-3), NAIVE[::-1], fusor=folder)
    assert torch.equal(result.model.gate.weight, trained.model.gate.weight)
    members, ensembles = result.comparisons[0].test
    assert ensembles["fusor"].mse < 0.8 * min(errors.mse for errors in members.values())


def test_members_that_do_not_match_a_fusor_are_named(joint):
    with pytest.raises(TimeloomError, match="missing: naive; unknown to it: linear"):
        quick_fuse(cycles(), ["seasonal-naive", "linear"], fusor=joint[0])
    with pytest.raises(TimeloomError, match="no member called mine"):
        load_fused(joint[0], {"mine": Recent()})


def test_files_take_turns_and_the_smaller_is_oversampled():
    class Rows(list):
        variates = 1

        def take(self, numbers, variates):
            return [self[number] for number in numbers]

    stream = alternating_batches([Rows(range(12)), Rows("xyz")], batch_size=4, seed=0)(0, 1)
    batches = [next(stream) for _ in range(6)]
    assert sorted(np.concatenate(batches[::2])) == list(range(12))
    assert sorted(np.concatenate(batches[1::2])) == sorted("xyz" * 4)


def test_the_reported_figures_are_those_of_evaluating_the_checkpoint(tmp_path):
    values = cycles(2, 700).items[0].values * [[1], [1e3]] + [[1e9], [0]]
    values[0, 370:374] = values[1, 340] = np.nan
    data = SeriesSet([Series(values[:, :400], ("x",)), Series(values[:, 400:], ("y",))], ("a", "b"), 12)
    models = {"tracker": small_model(), "linear": "linear", "seasonal-naive": "seasonal-naive"}
    [comparison] = quick_fuse(data, models, {"data.scored": "a"}, output=tmp_path).comparisons
    models["linear"] = Forecaster.fit_linear([values[:1, :200], values[:1, 400:550]], 6, context_length=24)
    scores = evaluate(data, [*models.values(), tmp_path], 6, split=SPLIT, context_length=24, scored="a")
    reported = [*comparison.test.members.values(), comparison.test.ensembles["fusor"]]
    np.testing.assert_allclose([each[:2] for each in reported], [(s.mse, s.mae) for s in scores], rtol=1e-4)


def test_pasts_shorter_than_the_context_are_forecast_as_they_were_learned():
    values = cycles(1, 900).items[0].values
    items = [Series(values[:, 50 * at : 50 * at + 30 + at], (at,)) for at in range(16)]
    data, models = SeriesSet(items, ("a",), 12), {"tracker": small_model(), "naive": "seasonal-naive"}
    result = quick_fuse(data, models, context=64, split="rest,8,8")
    [score] = evaluate(data, result.model, 6, split="rest,8,8")
    assert score.mse == pytest.approx(result.comparisons[0].test.ensembles["fusor"].mse, rel=1e-4)


def test_the_carried_linear_model_has_the_fitted_ones_quantiles():
    data, past = cycles(), wavy(2, 2, 24)
    carried = Forecaster(quick_fuse(data).model.networks[0])
    fitted = Forecaster.fit_linear([data.items[0].values[:, :200]], 6, context_length=24)
    np.testing.assert_allclose(
        carried.predict_quantiles(past, 6), fitted.predict_quantiles(past, 6), atol=1e-4
    )


def test_changing_the_test_part_changes_no_weight():
    def weights(changed):
        values = cycles().items[0].values
        values[:, changed] = 50 * values[:, changed] ** 2
        return quick_fuse(as_series(values), overrides={"fusor.penalties": [1, 0.01]}).model.state_dict()

    original, other_test, other_validation = map(weights, (slice(0), slice(320, None), slice(319, 320)))
    assert all(torch.equal(original[name], other_test[name]) for name in original)
    assert not torch.equal(original["gate.weight"], other_validation["gate.weight"])


def test_the_ablation_and_the_recipe_switch_groups_of_features_off():
    result = quick_fuse(regimes(length=1200), NAIVE, {"fusor.feature_groups": ["temporal"]}, ablation=True)
    used = {name for name, gain in zip(FEATURE_NAMES, result.model.gate.gain, strict=True) if gain}
    assert used == set(FEATURE_NAMES[6:12])
    errors = {name: each.mse for name, each in result.comparisons[0].validation.ensembles.items()}
    assert errors["fusor"] < errors["fusor without temporal features"] == errors["fusor without any feature"]


def test_an_object_must_be_supplied_again_after_loading(tmp_path):
    model, past = (
        quick_fuse(cycles(), {"mine": Recent(), "naive": "naive"}, output=tmp_path).model,
        wavy(2, 2, 24),
    )
    with pytest.raises(TimeloomError, match="cannot hold the members mine"):
        Forecaster.from_pretrained(tmp_path).predict(past, 6)
    supplied = load_fused(tmp_path, {"mine": Recent()})
    np.testing.assert_allclose(supplied.predict(past, 6), Forecaster(model).predict(past, 6))
    np.testing.assert_allclose(load_fused(tmp_path, {"mine": None}).predict(past, 1), past[..., -1:])


def test_a_statistical_member_comes_back_by_itself(tmp_path):
    data = cycles(1)
    [comparison] = quick_fuse(data, ["theta", "naive"], {"data.stride": 30}, output=tmp_path).comparisons
    [score] = evaluate(data, tmp_path, 6, split=SPLIT, stride=30)
    assert score.mse == pytest.approx(comparison.test.ensembles["fusor"].mse, rel=1e-4)


def test_failing_members_are_dropped_with_a_warning():
    class Fragile(Recent):
        def predict(self, context, prediction_length):
            if (context[:, 0, -1] > self.fingerprint).any():
                raise RuntimeError("too high")
            return super().predict(context, prediction_length)

    data, models = (
        cycles(),
        {"some": Fragile(fingerprint=5.8), "all": Fragile(fingerprint=0), "naive": "naive"},
    )
    with pytest.warns(TimeloomWarning) as caught:
        result = quick_fuse(data, models)
    said, is_high = "\n".join(str(each.message) for each in caught), data.items[0].values[0] > 5.8
    assert (
        f'"some" gave no forecast for {is_high[199:314].sum()} of 115 windows (RuntimeError: too high)'
        in said
    )
    assert "any validation window: all" in said and result.model.config.member_names == ["some", "naive"]
    weights = result.comparisons[0].weights
    np.testing.assert_array_equal(weights[:, 0] == 0, is_high[319:394])
    np.testing.assert_allclose(weights.sum(1), 1, rtol=1e-6)


def test_a_split_without_a_test_part_is_reported_on_validation():
    [comparison] = quick_fuse(cycles(), split="0.7,0.3,0").comparisons
    assert "115 validation windows" in str(comparison) and comparison.to_dict()["test"] is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": None}, "--horizon is missing"),
        ({"horizon": 0}, "--horizon must be 1 or more"),
        ({"horizon": [4, 6]}, "2 horizons for 1 files"),
        ({"split": "0.8,0,0.2"}, "learns on the validation part"),
        ({"models": ["naive"]}, "two members or more"),
        ({"models": ["naive", "naive"]}, "several members are called naive"),
        ({"models": ["naive", "lineer"]}, 'Did you mean "linear"'),
        ({"overrides": {"data.scored": "price"}}, 'no target "price"'),
        ({"overrides": {"fusor.penalty": 1}}, 'Did you mean "penalties"'),
    ],
)
def test_a_bad_request_is_explained(arguments, message):
    with pytest.raises(TimeloomError, match=message):
        quick_fuse(cycles(), **arguments)


def test_a_members_folder_is_not_overwritten(tmp_path):
    quick_fuse(cycles(), NAIVE, output=tmp_path)
    for inputs in ({"models": [tmp_path, "naive"]}, {"models": NAIVE, "fusor": tmp_path}):
        with pytest.raises(TimeloomError, match="is an input, and the new model would replace it"):
            quick_fuse(cycles(), output=tmp_path, **inputs)


def test_a_member_that_is_tied_to_its_columns_ties_the_checkpoint():
    tied, data = AdaptedModel.around(small_model(), variates=["a", "b"], spread=[1, 3]), cycles()
    swapped = SeriesSet([Series(data.items[0].values[::-1])], ("b", "a"), 12)
    forecaster = Forecaster(quick_fuse(data, [tied, "naive"]).model)
    first, second = (forecaster.predict_series(each, 6).groupby("target_name") for each in (data, swapped))
    np.testing.assert_allclose(first.get_group("a")["0.9"], second.get_group("a")["0.9"])
    with pytest.raises(TimeloomError, match='was adapted to the columns "a", "b"'):
        quick_fuse(swapped, [tied, "naive"])


def test_a_fused_member_is_held_or_copied_so_that_its_folder_may_go(tmp_path):
    data, past = cycles(1), wavy(2, 1, 24)
    for name, members in (("held", NAIVE), ("copied", ["theta", "naive"])):
        quick_fuse(data, members, {"data.stride": 30}, output=tmp_path / "inner" / name)
    inner = sorted((tmp_path / "inner").iterdir())
    model = quick_fuse(data, inner, {"data.stride": 30}, output=tmp_path / "outer").model
    assert model.config.names_of("network") == ["held"]
    shutil.rmtree(tmp_path / "inner")
    again = Forecaster.from_pretrained(tmp_path / "outer")
    np.testing.assert_allclose(again.predict(past, 6), Forecaster(model).predict(past, 6))


def test_without_timeloom_a_statistical_member_is_dropped_with_a_warning():
    model, past = quick_fuse(cycles(1), ["theta", "naive"], {"data.stride": 30}).model, wavy(1, 1, 24)
    model.attached.clear()
    with pytest.warns(UserWarning, match='"theta" is dropped.*only through timeloom'):
        torch.testing.assert_close(model.forecast(past, 1).point, past[..., -1:])


def test_every_member_gets_the_effects_of_known_covariates():
    series, shape = read_series(shop(400), target="sales"), {"horizon": 8, "context": 32}
    members, known = ["linear", "seasonal-naive"], ["price", "weather"]
    plain, informed = (
        quick_fuse(series, members, {"data.stride": 8}, known=names, **shape) for names in (None, known)
    )
    for name in members:
        assert (
            informed.comparisons[0].test.members[name].mse < 0.7 * plain.comparisons[0].test.members[name].mse
        )
    [score] = evaluate(series, informed.model, 8, split="0.7,0.1,0.2", stride=8, known=known, bounds=None)
    assert score.mse < 1.05 * informed.comparisons[0].test.ensembles["fusor"].mse


def test_a_member_forecasts_a_lagging_variate_from_its_last_value():
    past, network = torch.tensor(cycles(3, 64).items[0].values)[None], small_model()
    past[0, 0, -9:], past[0, 2, -5:] = torch.nan, torch.nan
    inside = NetworkMember(network, 64)(past, 6).point.detach()
    np.testing.assert_allclose(inside, Forecaster(network).predict(past, 6, use_covariates=False), rtol=1e-4)
