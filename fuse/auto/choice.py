"""Keep the default model, unless the backtest shows another to be clearly better."""

from collections.abc import Container, Sequence

from fuse.auto.contest import Entry
from timeloom.evaluation.scores import Score, format_figure
from timeloom.evaluation.uncertainty import mase_gap_interval
from timeloom.forecasters.folders import BUNDLED


def choose(default: Entry, rivals: Sequence[Entry], too_slow: Container[str] = ()) -> tuple[Entry, str]:
    """The entry to keep, and a sentence that says why. All have scores."""
    reference, name = _score(default), _called(default)
    ahead = sorted(
        (entry for entry in rivals if _score(entry).mase < reference.mase), key=lambda e: _score(e).mase
    )
    for entry in ahead:
        if entry.name not in too_slow and _clearly_leads(entry, reference):
            return entry, (
                f"Kept: {_called(entry)}. Its backtest MASE is {format_figure(_score(entry).mase)}, "
                f"{_lead(entry, reference):.1%} below that of {name}, a lead larger than chance explains."
            )
    if not ahead:
        return default, f"Kept: {name}. Nothing that was tried had a lower MASE in the backtest."
    doubt = "it is too slow for the time left" if ahead[0].name in too_slow else "that could be chance"
    return (
        default,
        f"Kept: {name}. {ahead[0].name} scored {_lead(ahead[0], reference):.1%} lower, but {doubt}.",
    )


def _clearly_leads(entry: Entry, reference: Score) -> bool:
    assert entry.candidate is not None
    bounds = mase_gap_interval(_score(entry), reference)
    return _lead(entry, reference) >= entry.candidate.least_lead and bounds is not None and bounds[1] < 0


def _lead(entry: Entry, reference: Score) -> float:
    return 1 - _score(entry).mase / reference.mase


def _called(entry: Entry) -> str:
    return "the bundled model" if entry.name == BUNDLED else entry.name


def _score(entry: Entry) -> Score:
    assert entry.score is not None
    return entry.score
