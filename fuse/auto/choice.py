"""Keep the default model, unless the backtest supports another."""

from collections.abc import Container, Sequence

from fuse.auto.contest import Entry
from timeloom.evaluation.scores import Score, format_figure
from timeloom.evaluation.uncertainty import mase_gap_interval
from timeloom.forecasters.folders import BUNDLED

# One-sided. What builds on the bundled model stays near it, so it risks less by winning by chance.
CONFIDENCE_IF_RELATED = 0.7
CONFIDENCE_OTHERWISE = 0.975


def choose(default: Entry, rivals: Sequence[Entry], too_slow: Container[str] = ()) -> tuple[Entry, str]:
    """The entry to keep, and a sentence that says why. All have scores."""
    reference, name = _score(default), "the bundled model" if default.name == BUNDLED else default.name
    ahead = sorted(
        (entry for entry in rivals if _score(entry).mase < reference.mase), key=lambda e: _score(e).mase
    )
    for entry in ahead:
        if entry.name not in too_slow and _leads(_score(entry), reference, _confidence(entry)):
            strength = "larger than chance explains"
            if not _leads(_score(entry), reference, CONFIDENCE_OTHERWISE):
                strength = "likely to be real, but not certain"
            gain = 1 - _score(entry).mase / reference.mase
            return entry, (
                f"Kept: {entry.name}. Its backtest MASE is {format_figure(_score(entry).mase)}, "
                f"{gain:.1%} below that of {name}, a lead that is {strength}."
            )
    if ahead:
        doubt = "it is too slow for the time left" if ahead[0].name in too_slow else "that could be chance"
        return default, f"Kept: {name}. {ahead[0].name} scored lower, but {doubt}."
    return default, f"Kept: {name}. Nothing that was tried had a lower MASE in the backtest."


def _confidence(entry: Entry) -> float:
    is_related = entry.candidate is not None and entry.candidate.builds_on_bundled
    return CONFIDENCE_IF_RELATED if is_related else CONFIDENCE_OTHERWISE


def _leads(score: Score, reference: Score, confidence: float) -> bool:
    bounds = mase_gap_interval(score, reference, 2 * confidence - 1)
    return bounds is not None and bounds[1] < 0


def _score(entry: Entry) -> Score:
    assert entry.score is not None
    return entry.score
