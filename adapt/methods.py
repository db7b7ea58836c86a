"""The table of adaptation methods. Importing it loads no torch, so that --help can list them."""

import pkgutil
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class AdaptMethod:
    """Its functions are named as "module:function". configs/adapt/NAME.yaml may give it its own defaults.

    Attributes:
        build: Takes the frozen network and a `TrainingTask`. Returns a copy in which only what is to be
            trained requires a gradient. None for a method that trains nothing.
        check: Takes the frozen network, and refuses one that does not suit, before anything is written.
        finish: Takes the trained network, and readies it for saving.
        mixes_variates: It adds weights for each variate, and can cache what its frozen part computes.
        surrogates: How many series DualWeaver has the frozen network forecast in the place of each.
    """

    build: str | None
    check: str | None = None
    finish: str | None = None
    mixes_variates: bool = False
    surrogates: int = 0

    def call(self, step: str, *arguments: Any) -> Any:
        name = getattr(self, step)
        return name and pkgutil.resolve_name(name)(*arguments)


METHODS = {
    "dualweaver": AdaptMethod("adapt.finetuning:add_weaver", mixes_variates=True, surrogates=2),
    "graph": AdaptMethod("adapt.graph:open_layers", "adapt.graph:require_time_tracker", mixes_variates=True),
    "lora": AdaptMethod("adapt.finetuning:add_lora", finish="adapt.finetuning:merge_lora"),
    "head": AdaptMethod("adapt.finetuning:unfreeze_head"),
    "full": AdaptMethod("adapt.finetuning:unfreeze_all"),
    "prompts": AdaptMethod("adapt.finetuning:unfreeze_prompts", "adapt.finetuning:require_prompts"),
    "singleweaver": AdaptMethod("adapt.finetuning:add_weaver", mixes_variates=True, surrogates=1),
    "regression": AdaptMethod(None),
}
