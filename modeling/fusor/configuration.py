"""The settings of a fused checkpoint. docs/fusion.md explains each."""

from collections.abc import Mapping, Sequence
from typing import Any

from modeling.base import ForecastConfig

KINDS = ("network", "built-in", "object", "saved")


class FusorConfig(ForecastConfig):
    """`members` maps each of `member_names` to its `kind`, and a network also to its `config`.

    `variates` names the rows of `past_values` if a member is tied to its file's columns, and is else empty.
    Without `each_variate`, all the variates of a window get the same weights.
    """

    model_type = "fusor"

    def __init__(
        self,
        member_names: Sequence[str] = (),
        members: Mapping[str, Mapping[str, Any]] | None = None,
        huber_delta: float = 1.0,
        variates: Sequence[str] = (),
        each_variate: bool = True,
        **kwargs: Any,
    ) -> None:
        self.member_names = list(member_names)
        self.members = {name: dict(entry) for name, entry in (members or {}).items()}
        self.huber_delta = huber_delta
        self.variates = list(variates)
        self.each_variate = each_variate
        super().__init__(**kwargs)
        if sorted(self.member_names) != sorted(self.members):
            raise ValueError(f"member_names {self.member_names} do not match members {list(self.members)}.")
        for name, entry in self.members.items():
            if entry.get("kind") not in KINDS:
                raise ValueError(f'the kind of the member "{name}" must be one of {", ".join(KINDS)}.')

    def names_of(self, *kinds: str) -> list[str]:
        return [name for name in self.member_names if self.members[name]["kind"] in kinds]
