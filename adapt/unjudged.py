"""Finetune the bundled model and keep the result, for a caller that has a backtest of its own."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

from adapt.inputs import fit_sizes, load_network
from adapt.recipe import load_settings
from adapt.search import Search, halfway
from modeling.adapted.model import AdaptedModel
from timeloom.errors import TimeloomError
from timeloom.series import SeriesSet, Split
from timeloom.series.digests import mark_of
from timeloom.training.ranks import Ranks

WHOLE = Split(1, 0, 0)


def finetune(
    series: SeriesSet, method: str, overrides: Mapping[str, Any]
) -> tuple[AdaptedModel, Callable[[], AdaptedModel]]:
    """The run that validated best, and a way to bring it up to the latest row."""
    settings = load_settings({**overrides, "method": method})
    network = load_network(settings.model).to(Ranks().device).eval()
    settings = fit_sizes(settings, overrides, series, network, processes=1)
    search = Search(series, settings, None, itertools.repeat(None), settings.training.time_limit, False)
    choice, _ = search.run(network, method, settings.learning_rates)
    if choice is None:
        raise TimeloomError("its training diverged.")

    def to_the_end() -> AdaptedModel:
        """The mean of both runs' weights. The second alone is validated on nothing, and does no better."""
        if (again := search.repeat(network, choice, WHOLE)) is None:
            return choice.model
        latest = halfway(again, choice.model)
        latest.config.trained_on = mark_of(series, WHOLE)
        return latest

    return choice.model, to_the_end
