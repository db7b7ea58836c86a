"""The model card that goes with every checkpoint."""

from collections.abc import Mapping
from typing import Any

_CARD = """\
---
library_name: transformers
pipeline_tag: time-series-forecasting
tags: [timeloom, time-series]
---

# {name}

A forecasting model of {parameters:,} parameters, trained with timeloom. It reads up to {context} past steps,
{variates}, and gives {outputs}.

## Use

{examples}
## Training

{recipe}Losses are the model's own training objective, and are no measure of accuracy on other data:
score it on yours with `timeloom evaluate`.

{metrics}
Checkpoint format version {version}.
"""
_ALONE = """\
With torch and transformers (4.57 or later) alone:

```python
import torch, transformers

model = transformers.AutoModel.from_pretrained(folder_or_hub_id, trust_remote_code=True)
past_values = torch.randn(1, {variates}, {context})  # (batch, variates, time), NaN where missing
{covariates}model.forecast(past_values, prediction_length=24{keywords}).point
```

"""
_COMMAND = """\
With timeloom, which runs none of this folder's code:

    timeloom forecast data.csv --model folder_or_hub_id --horizon 24
"""
_SUPPLY = "It cannot hold all of its members. Supply them to `fuse.load_fused(folder_or_hub_id, members)`.\n"
_COVARIATES = (
    "covariates = torch.zeros(1, {count}, {context} + 24)  # In the order of `covariates` in config.json\n"
)


def model_card(model: Any, metrics: Mapping[str, Any], has_recipe: bool) -> str:
    levels = ", ".join(f"{level:g}" for level in model.config.quantile_levels)
    rows = [
        f"| {name.replace('_', ' ')} | {f'{value:.5g}' if isinstance(value, float) else value} |\n"
        for name, value in metrics.items()
        if isinstance(value, int | float | str)
    ]
    return _CARD.format(
        name=type(model).__name__,
        parameters=sum(weights.numel() for weights in model.parameters()),
        context=model.config.context_length,
        variates="forecasts the variates together"
        if model.mixes_variates
        else "forecasts each variate alone",
        outputs=f"a point forecast and the quantiles {levels}" if levels else "a point forecast",
        examples=_examples(model.config),
        recipe="`recipe.yaml` holds the data and every setting.\n" if has_recipe else "",
        metrics="".join(["| figure | value |\n| --- | --- |\n", *rows]) if rows else "",
        version=model.config.format_version,
    )


def _examples(config: Any) -> str:
    """Only those that run. A fusor may rest on members that are not in its weights."""
    kinds = [config.members[name]["kind"] for name in getattr(config, "member_names", ())] or ["network"]
    if "object" in kinds:
        return _SUPPLY
    if kinds[0] != "network":
        return _COMMAND
    count, context = len(getattr(config, "covariates", None) or ()), config.context_length
    alone = _ALONE.format(
        variates=_variates_needed(config.to_dict()),
        context=context,
        covariates=_COVARIATES.format(count=count, context=context) if count else "",
        keywords=", covariates=covariates" if count else "",
    )
    return alone + _COMMAND


def _variates_needed(settings: Mapping[str, Any]) -> int:
    """A model, or any inside it, may have weights for each variate of the file that it was fitted to."""
    own = (settings.get(key) or 1 for key in ("variates", "graph_variates", "revin_variates"))
    inner = [_variates_needed(value) for value in settings.values() if isinstance(value, dict)]
    return max([*(each if isinstance(each, int) else len(each) for each in own), *inner])
