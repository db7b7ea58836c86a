import logging

from timeloom.training import logs
from timeloom.training.config import TrainingConfig


def test_a_line_gives_no_validation_loss_of_an_earlier_step(monkeypatch, caplog):
    monkeypatch.setattr(logs, "_SECONDS_BETWEEN_LINES", -1)
    run = logs.RunLog(TrainingConfig(steps=2, progress=True), None, resumed_step=0, is_main=True)
    with caplog.at_level(logging.INFO, logs.logger.name):
        run.record(1, {"validation_loss": 0.5})
        run.record(2, {"loss": 0.25})
    assert caplog.messages == ["step 1: validation loss 0.5000", "step 2: loss 0.2500"]
