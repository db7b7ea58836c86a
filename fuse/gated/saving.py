"""Write a gated fusor, with a copy of each timeloom model in it, so that its forecasts never change."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from safetensors.numpy import save_file

from timeloom.files import write_json, write_text
from timeloom.forecasters.checkpoint import Checkpoint
from timeloom.forecasters.folders import GATED
from timeloom.forecasters.foreign import Chronos
from timeloom.forecasters.gated.folder import COPIES, FORMAT_VERSION, digest_model, model_files
from timeloom.forecasters.gated.method import Gated, Source
from timeloom.recipes import dump_recipe
from timeloom.training.checkpoint import WEIGHTS, publishing, write_model_files

_CARD = """\
---
library_name: timeloom
pipeline_tag: time-series-forecasting
tags: [timeloom, time-series]
---

# A gated fusor

A gate of {parameters:,} parameters weighs these forecasts anew for each series and each step ahead, and gives
a median and the deciles. It runs through timeloom, and not through transformers alone.

{members}

    timeloom forecast data.csv --horizon 24 --model NAME_OR_FOLDER

## Training

{training}

Accuracy on other data may differ: score it on yours with `timeloom evaluate`.
Checkpoint format version {version}.
"""


def write_gated(
    fusor: Gated, folder: Path, training: str, metrics: Mapping[str, Any], recipe: Any = None
) -> None:
    """`training` is what its card says of how it was trained."""
    weights = {
        f"gates.{place}.{name}": values
        for place, gate in enumerate(fusor.gates)
        for name, values in gate.weights.items()
    }
    names = [name for gate in fusor.gates[1:] for name in gate.members]
    members = [
        f"- a pretrained model as it is, and its built-in members: {', '.join(fusor.gates[0].members)}"
    ]
    members += [f"- {name}" + (f" ({own})" if (own := fusor.others[name].name) else "") for name in names]
    card = _CARD.format(
        parameters=sum(values.size for values in weights.values()),
        members="\n".join(members),
        training=training,
        version=FORMAT_VERSION,
    )
    with publishing(folder) as stage:
        sources = [fusor.model, *(fusor.others[name] for name in names)]
        model, *others = (_keep(each, stage / COPIES / str(place)) for place, each in enumerate(sources))
        gates = [
            {"members": gate.members, "reach": gate.reach, "trust": gate.trust}
            | {"hidden_size": len(gate.weights.get("output", ()))}
            for gate in fusor.gates
        ]
        settings = {"model_type": GATED, "format_version": FORMAT_VERSION, "model": model, "gates": gates}
        write_json(stage / "config.json", settings | {"others": dict(zip(names, others, strict=True))})
        save_file(weights, stage / WEIGHTS)
        write_text(stage / "README.md", card)
        write_json(stage / "metrics.json", dict(metrics))
        if recipe is not None:
            write_text(stage / "recipe.yaml", dump_recipe(recipe))


def _keep(source: Source, copy: Path) -> dict[str, Any]:
    """What the config says of a member, which is copied if it is timeloom's own."""
    if source.name:
        entry = {"kind": "chronos" if isinstance(source.method, Chronos) else "baseline", "name": source.name}
        is_download = source.folder and source.folder.parent.name == "snapshots"
        return entry | ({"revision": source.folder.name} if source.folder and is_download else {})
    if source.folder:
        copy.mkdir(parents=True)
        for path in model_files(source.folder):
            shutil.copyfile(path, copy / path.name)
    elif isinstance(source.method, Checkpoint):
        copy.mkdir(parents=True)
        write_model_files(source.method.model, copy, None, {}, source.method.model.state_dict().items())
    else:
        return {"kind": "object"}
    return {"kind": "copy", "sha256": digest_model(copy)}
