"""Find in a file, by name, the columns that a model was adapted to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from timeloom.errors import TimeloomError, listed, note_logger, suggest, warn

if TYPE_CHECKING:
    from timeloom.series import SeriesSet

logger = note_logger(__name__)


@dataclass(frozen=True)
class Columns:
    """What a model forecasts and what else it reads, each in the model's own order."""

    variates: tuple[str, ...]
    covariates: tuple[str, ...] = ()
    known: tuple[str, ...] = ()  # The covariates whose future it reads.
    categories: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, config: Any) -> Self | None:
        """The columns of an adapted model, or of a fusion that holds one. None if it takes any series."""
        if config.model_type not in ("adapted_forecaster", "fusor", "step_fusor"):
            return None
        if not getattr(config, "variates", None):
            return None
        entries = {entry["name"]: entry for entry in getattr(config, "covariates", ())}
        return cls(
            tuple(config.variates),
            tuple(entries),
            tuple(name for name, entry in entries.items() if entry["known"]),
            {name: tuple(entry["categories"]) for name, entry in entries.items() if "categories" in entry},
        )

    def with_covariates_of(self, series: "SeriesSet") -> Self:
        """A model that was adapted to no covariates takes the file's, as any other model does."""
        if self.covariates:
            return self
        names = tuple(name for name in series.covariates if name not in self.variates)
        return replace(
            self,
            covariates=names,
            known=tuple(name for name in names if name in series.known_covariates),
            categories={name: series.categories[name] for name in names if name in series.categories},
        )

    def targets_in(self, series: "SeriesSet") -> tuple[str, ...]:
        """Those of the file's targets that the model forecasts, in the file's order."""
        self._require(series)
        targets = tuple(name for name in series.variates if name in self.variates)
        if not targets:
            raise TimeloomError(
                f"{series.name}: the model forecasts {listed(self.variates)}, not "
                f"{listed(series.variates)}. Change --target."
            )
        read = self.variates + self.with_covariates_of(series).covariates
        if unread := [name for name in series.variates + series.covariates if name not in read]:
            message = f"{series.name}: the model was not adapted to {listed(unread)}, so it ignores them."
            warn(message)
        return targets

    def arrange(self, series: "SeriesSet") -> "SeriesSet":
        """`series` with exactly these columns. A category that is not among them is coded -1."""
        self._require(series)
        position = {name: row for row, name in enumerate(series.variates + series.covariates)}
        variates, covariates = (
            [position[name] for name in names] for names in (self.variates, self.covariates)
        )
        codes = {}
        for name, ours in self.categories.items():
            theirs = series.categories[name]
            codes[self.covariates.index(name)] = np.array(
                [*(ours.index(t) if t in ours else -1 for t in theirs), np.nan]
            )
            if unseen := [label for label in theirs if label not in ours]:
                logger.info('%s: "%s" has no learned effect for %s.', series.name, name, listed(unseen))

        def recoded(rows: np.ndarray) -> np.ndarray | None:
            chosen = rows[covariates].astype(float, copy=False)
            for row, table in codes.items():
                chosen[row] = table[np.nan_to_num(chosen[row], nan=-1).astype(int)]
            return chosen if covariates else None

        items = []
        for item in series.items:
            rows = item.values if item.covariates is None else np.vstack([item.values, item.covariates])
            future = item.future_covariates
            if future is not None:
                future = recoded(np.pad(future, ((len(item.values), 0), (0, 0)), constant_values=np.nan))
            items.append(
                replace(item, values=rows[variates], covariates=recoded(rows), future_covariates=future)
            )
        return replace(
            series,
            items=items,
            variates=self.variates,
            covariates=self.covariates,
            categories=dict(self.categories),
            known_covariates=self.known,
        )

    def _require(self, series: "SeriesSet") -> None:
        present, wanted = {*series.variates, *series.covariates}, self.variates + self.covariates
        if missing := [name for name in wanted if name not in present]:
            raise TimeloomError(
                f"{series.name} has no column {listed(missing)}, which the model was adapted to. "
                "Add what is missing, or adapt a model to this file."
            )
        for name in wanted:
            if (name in self.categories) != (name in series.categories):
                kind = "text" if name in self.categories else "numbers"
                raise TimeloomError(
                    f'{series.name}: column "{name}" must hold {kind}, as it did for adapting.'
                )


def with_known(series: "SeriesSet", known: str | Sequence[str] | None) -> "SeriesSet":
    """`series` in which these columns too are covariates that are known in advance."""
    given = (known,) if isinstance(known, str) else tuple(known or ())
    names = series.variates + series.covariates
    if missing := [name for name in given if name not in names]:
        raise TimeloomError(
            f'{series.name} has no column "{missing[0]}" to take as known. {suggest(missing[0], names)}'
        )
    if not (variates := tuple(name for name in series.variates if name not in given)):
        raise TimeloomError(
            f"{series.name}: --known leaves no column to forecast. Leave the target out of it."
        )
    covariates = tuple(name for name in names if name not in variates)
    ahead = tuple(name for name in covariates if name in given + series.known_covariates)
    return Columns(variates, covariates, ahead, series.categories).arrange(series) if given else series
