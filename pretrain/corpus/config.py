"""The `data:` part of a pretraining recipe. Types and ranges are checked as the recipe is loaded."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from timeloom.errors import TimeloomError, suggest

Fraction = Annotated[float, Field(ge=0, le=1)]
SourceKind = Literal["synthetic", "utsd", "blast", "dataset", "files", "sets"]
UTSD_SIZES = ("UTSD-1G", "UTSD-2G", "UTSD-4G", "UTSD-12G")
FREQUENCY_SHARES = {
    "subhourly": 0.18,
    "hourly": 0.2,
    "daily": 0.22,
    "weekly": 0.12,
    "monthly": 0.15,
    "quarterly": 0.06,
    "yearly": 0.07,
    "unknown": 0.1,
}
LONG_SERIES = 16_384
RESAMPLE_FACTORS = (2, 3, 4)
_STORED = ("utsd", "blast", "dataset", "files", "sets")
_ONLY_FOR = {
    "path": _STORED,
    "resample": _STORED,
    "subset": ("utsd", "dataset"),
    "pattern": ("utsd", "dataset", "files", "sets"),
    "reading": ("files",),
    "edition": ("synthetic",),
    **dict.fromkeys(["leave_out", "covariates", "balance"], ("sets",)),
}


@dataclass
class WindowShape:
    """`batch_size` counts groups over all ranks, each of `variates` targets and places for `covariates`.

    Up to `crop` points are blanked at the start of a full history.
    """

    context: Annotated[int, Field(ge=2)]
    horizon: PositiveInt
    batch_size: PositiveInt
    crop: NonNegativeInt = 32
    variates: PositiveInt = 1
    covariates: NonNegativeInt = 0

    @property
    def span(self) -> int:
        return self.context + self.horizon

    @property
    def members(self) -> int:
        return self.variates + self.covariates

    @property
    def drawn(self) -> int:
        """The members that a source of lone series gives. The other covariates are made up."""
        return self.variates + (self.covariates + 2) // 3


@dataclass
class Balance:
    """How a source of kind "sets" shares out its windows. See docs/corpus.md."""

    frequencies: dict[str, NonNegativeFloat] = field(default_factory=dict)
    set_power: Fraction = 0.5
    min_fill: Fraction = 0.25

    def __post_init__(self) -> None:
        for name in self.frequencies:
            if name not in FREQUENCY_SHARES:
                raise TimeloomError(f'No class of frequencies is "{name}". {suggest(name, FREQUENCY_SHARES)}')
        self.frequencies = FREQUENCY_SHARES | self.frequencies


@dataclass
class SourceConfig:
    """Where series come from, and how windows are drawn from them. See docs/corpus.md."""

    kind: SourceKind
    weight: PositiveFloat = 1.0
    contexts: list[int] | None = None

    path: str | None = None
    subset: str | None = None
    split: str = "train"
    revision: str = "main"
    pattern: str | None = None
    column: str | list[str] = "target"
    reading: dict[str, Any] = field(default_factory=dict)
    skip_corrupt: bool = False

    validation_share: Annotated[float, Field(ge=0, le=0.5)] = 0.1
    long_series: PositiveInt = LONG_SERIES
    max_missing: Fraction = 0.5
    max_flat: Fraction = 0.95

    mixup: Fraction = 0.0
    flip: Fraction = 0.0
    distort: Fraction = 0.0
    couple: Fraction = 1.0
    resample: Fraction = 0.0
    resample_factors: list[int] = field(default_factory=lambda: list(RESAMPLE_FACTORS))

    # Unset by default, as they are in the recipes that runs saved before these settings came.
    edition: Literal[1, 2, 3] | None = None
    undated: Fraction | None = None
    leave_out: list[str] | None = None
    covariates: bool | None = None
    balance: Balance | None = None

    def __post_init__(self) -> None:
        if self.kind in ("dataset", "files", "sets") and not self.path:
            raise TimeloomError(f'A source of kind "{self.kind}" needs a path.')
        if self.kind == "utsd" and self.subset not in UTSD_SIZES:
            raise TimeloomError(f"UTSD needs its size as subset: one of {', '.join(UTSD_SIZES)}.")
        for setting, kinds in _ONLY_FOR.items():
            if self.kind not in kinds and getattr(self, setting):
                raise TimeloomError(f'A source of kind "{self.kind}" takes no {setting}. Remove the setting.')
        if not self.column:
            raise TimeloomError('column is empty. Name the columns that hold series, or give "*" for all.')
        if min(self.resample_factors, default=0) < 2:
            raise TimeloomError(
                f"resample_factors must list numbers of 2 or more, not {self.resample_factors}."
            )
        if self.kind == "sets":
            if (self.long_series, tuple(self.resample_factors)) != (LONG_SERIES, RESAMPLE_FACTORS):
                raise TimeloomError(
                    'A source of kind "sets" takes no long_series or resample_factors. Use its balance.'
                )
            self.balance = self.balance or Balance()  # So that a saved recipe spells it out.

    @property
    def name(self) -> str:
        return " ".join(filter(None, [self.path or self.kind, self.subset]))

    def unaugmented(self) -> "SourceConfig":
        """For lone series. Groups may still be coupled."""
        return replace(self, mixup=0.0, flip=0.0, distort=0.0, resample=0.0, undated=None)

    def serves(self, shape: WindowShape) -> bool:
        return self.contexts is None or shape.context in self.contexts


@dataclass
class CorpusConfig:
    """Step `i` draws `windows[i % len(windows)]`, an equal part from each of `lanes` shares of the data."""

    windows: list[WindowShape]
    sources: list[SourceConfig]
    lanes: PositiveInt = 2
    workers: NonNegativeInt = 0  # For each rank. The batches do not depend on it.
    buffer_megabytes: Annotated[float, Field(ge=0.1)] = 128.0
    validation_batches: NonNegativeInt = 4
    retries: NonNegativeInt = 8

    def __post_init__(self) -> None:
        if not self.windows or not self.sources:
            raise TimeloomError("data needs at least one entry under windows and one under sources.")
        contexts = [shape.context for shape in self.windows]
        for source in self.sources:
            if source.contexts == [] or not set(source.contexts or ()) <= set(contexts):
                raise TimeloomError(
                    f"The source {source.name} has contexts {source.contexts}. Choose them from {contexts}."
                )
        for shape in self.windows:
            if not any(source.serves(shape) for source in self.sources):
                raise TimeloomError(f"No source serves context {shape.context}. Add it to one's contexts.")
            if shape.batch_size < self.lanes:
                raise TimeloomError(
                    f"A batch_size of {shape.batch_size} is below the {self.lanes} lanes. Lower data.lanes."
                )

    def check_processes(self, processes: int) -> None:
        if processes < 1:
            raise TimeloomError(f"the number of processes must be 1 or more, not {processes}.")
        for shape in self.windows:
            if shape.batch_size % processes:
                raise TimeloomError(
                    f"a batch_size of {shape.batch_size} cannot be shared equally by {processes} processes. "
                    "Change either."
                )

    def shapes_of(self, source: SourceConfig) -> list[WindowShape]:
        return [shape for shape in self.windows if source.serves(shape)]

    @property
    def pool_points(self) -> int:
        """The buffer holds two pools of float32: the one in use, and the next."""
        return int(self.buffer_megabytes * 2**20) // 8
