import json
import math

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from pretrain import pretrain
from tests.support.suites import wave_suite
from tests.support.training import SHORT_RUN, SMALL_MODEL, Waves, logged, small_recipe, weights_in
from timeloom.errors import TimeloomError, TimeloomWarning
from timeloom.evaluation.suites import benchmark
from timeloom.training.architectures import build_model
from timeloom.training.config import TrainingConfig
from timeloom.training.loop import train


@pytest.fixture
def recipe(tmp_path):
    evaluation = {"suite": str(wave_suite(tmp_path / "suite")), "every": 2}
    return small_recipe(steps=3, average_decay=0.5, trackers=["tensorboard"]) | {"evaluation": evaluation}


def test_the_scores_are_the_benchmarks_of_the_saved_weights_and_leave_training_as_it_was(recipe, tmp_path):
    history = pretrain(recipe, run := tmp_path / "run").history
    assert [record["step"] for record in history if "zero_shot/sql" in record] == [2, 3]
    [expected] = benchmark(tmp_path / "suite", run).summary().to_dict("records")
    events = EventAccumulator(str(run / "tensorboard")).Reload()
    for name in ("sql", "mase", "covered"):
        key, figure = f"zero_shot/{name}", pytest.approx(expected[name], rel=1e-6)
        assert logged(run, key)[-1] == figure and events.Scalars(key)[-1].value == figure
        assert json.loads((run / "metrics.json").read_text())[key] == figure
    unscored = pretrain(recipe | {"evaluation": None}, None).model
    torch.testing.assert_close(unscored.state_dict(), weights_in(run), rtol=0, atol=0)
    pretrain(run / "recipe.yaml", run, {"evaluation.every": 1})
    assert len(logged(run, "zero_shot/sql")) == 2
    with pytest.raises(TimeloomError, match=r"evaluation\.earlier: 0 -> 1"):
        pretrain(recipe, run, {"evaluation.earlier": 1})


class Planned:
    every, names = 1, ("sql", "mase")

    def __init__(self, *scores):
        self.scores, self.weights = iter(scores), []

    def __call__(self, model):
        self.weights.append({name: each.clone() for name, each in model.state_dict().items()})
        return dict.fromkeys(self.names, next(self.scores))


def scored_run(output, scorer, accept_changes=False, **settings):
    config = TrainingConfig(**vars(SHORT_RUN) | {"keep_best": "zero_shot/sql"} | settings)
    options = {"output": output, "zero_shot": scorer, "accept_changes": accept_changes}
    return train(build_model(SMALL_MODEL), Waves, config, validation=lambda _: 1.0, **options)


def test_the_best_step_goes_by_a_score_across_a_resume(tmp_path):
    scorer = Planned(0.9, 0.7, math.nan, 0.8, 0.75, 5.0)
    scored_run(tmp_path, scorer, steps=3, validate_every=1)
    result = scored_run(tmp_path, scorer, steps=9, validate_every=1, patience=2)
    assert (result.stopped_by, result.progress.step, result.progress.best_step) == ("patience", 5, 2)
    torch.testing.assert_close(weights_in(tmp_path), scorer.weights[1], rtol=0, atol=0)
    other = scored_run(tmp_path, scorer, accept_changes=True, steps=6, keep_best="zero_shot/mase")
    assert (other.progress.best_step, other.progress.best_zero_shot) == (6, 5.0)


def test_a_file_that_goes_missing_costs_the_scores_and_not_the_run(recipe, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "pretrain.pretraining.claim_run", lambda *_: (tmp_path / "suite/set1.parquet").unlink()
    )
    with pytest.warns(TimeloomWarning, match="no zero-shot scores.*set1"):
        result = pretrain(recipe, tmp_path / "run", {"training.steps": 1})
    assert result.progress.step == 1 and logged(tmp_path / "run", "zero_shot/sql") == []


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"evaluation.suite": "nowhere"}, "evaluation: nowhere"),
        ({"evaluation.tasks": ["set9"]}, 'has no task "set9"'),
        ({"evaluation.every": 0}, "evaluation.every must be above 0"),
        ({"training.keep_best": "sql"}, "keep_best must be true, false or one of zero_shot/sql"),
        ({"training.keep_best": "zero_shot/crps"}, "This suite gives zero_shot/sql"),
        ({"training.keep_best": "zero_shot/sql", "evaluation": None}, "Add `evaluation:`"),
    ],
)
def test_a_mistake_shows_before_training(recipe, changes, message, tmp_path):
    with pytest.raises(TimeloomError, match=message):
        pretrain(recipe, tmp_path / "run", changes)
    assert not (tmp_path / "run/log.jsonl").exists()
