"""Pretrain on from a checkpoint: its general network, without what an earlier stage fitted to one file."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError

import modeling
from modeling.backbones import described_class
from modeling.base import ForecastModel
from modeling.layers.direct import DirectConfig
from modeling.time_tracker.configuration import NO_GRAPH
from modeling.time_tracker.experts import PrivateExperts
from timeloom.errors import TimeloomError, listed
from timeloom.forecasters.folders import find_folder, read_config
from timeloom.forecasters.networks import class_and_config, refuse_unsafe
from timeloom.training.architectures import find_architecture, typed_settings
from timeloom.training.slices import read_weights, stored_shapes

# The key of the config, and the attribute of the model, under which each wrapper keeps its network.
_WRAPPED = {
    modeling.AdaptedModel.config_class.model_type: "network",
    modeling.DualWeaverModel.config_class.model_type: "backbone",
}


@dataclass(frozen=True)
class Continuation:
    """`files` says where each stored tensor is, by its name in the network. `notes` are for the user."""

    model_class: Any
    config: Any
    files: Mapping[str, tuple[Path, str]]
    notes: list[str]

    def build(self, seed: int) -> ForecastModel:
        """Fills a tensor at a time, so that ZeRO-3 can shard the model as it goes."""
        torch.manual_seed(seed)
        model = self.model_class(self.config)
        with torch.no_grad():
            for name, tensor in (*model.named_parameters(), *model.named_buffers()):
                if name in self.files and not tensor.is_meta:
                    tensor.copy_(self._read(name))
            for name, module in model.named_modules():
                if isinstance(module, PrivateExperts) and f"{name}.down" not in self.files:
                    module.down.zero_()  # New experts add nothing until they have learnt something.
        return model

    def _read(self, name: str) -> torch.Tensor:
        if (tensor := read_weights(*self.files[name])).isnan().any():
            raise TimeloomError(
                f"{self.files[name][0]} is damaged: {name} holds NaN. Use another checkpoint."
            )
        return tensor


def continuation_of(checkpoint: str, changes: Mapping[str, Any]) -> Continuation:
    """Raises whatever stands in the way, and reads no weights.

    `changes` are keys of the network's config, and perhaps the `architecture` of a user's class to put the
    weights in.
    """
    folder, changes = find_folder(checkpoint), dict(changes)
    architecture = changes.pop("architecture", None)
    settings, prefix, notes = _settings_in(folder, architecture), "", []
    while part := _WRAPPED.get(settings["model_type"]):
        settings, prefix = dict(settings[part]), f"{prefix}{part}."
    if prefix:
        notes.append(f"{checkpoint} was adapted to one file. Only its network is pretrained further.")
    model_class = _class_for(settings, architecture, checkpoint)
    general = _general_settings(model_class.config_class, settings, checkpoint)
    if reset := [f"{key}: {value}" for key, value in general.items() if key not in changes]:
        notes.append(f"{checkpoint} has settings that suit only its own data. Now: {', '.join(reset)}.")
    settings.pop("calendar_effects", None)  # The new model gets them, as any other does.
    config = _changed(model_class.config_class, settings | general, changes)
    paths = (
        [whole] if (whole := folder / "model.safetensors").exists() else folder.glob("model-*.safetensors")
    )
    try:
        shapes = {(path, key): shape for path in paths for key, shape in stored_shapes(path).items()}
    except (SafetensorError, OSError) as error:
        raise TimeloomError(f"The checkpoint in {folder} is damaged ({error}). Copy it again.") from error
    files = {key.removeprefix(prefix): (path, key) for path, key in shapes if key.startswith(prefix)}

    after = _shapes(model_class, config)
    if architecture:
        kept = {name: place for name, place in files.items() if shapes[place] == after.get(name)}
        if not kept:
            raise TimeloomError(f"{architecture} has no weights of the names and shapes in {checkpoint}.")
        notes.append(f"{architecture} takes {len(kept)} of the {len(files)} tensors in {checkpoint}.")
        notes += [f"These start anew: {listed(new)}."] if (new := sorted(after.keys() - kept.keys())) else []
        return Continuation(model_class, config, kept, notes)
    before = _shapes(model_class, model_class.config_class.from_dict(settings))
    if faults := before.items() ^ {name: shapes[place] for name, place in files.items()}.items():
        raise TimeloomError(
            f"The checkpoint in {folder} is damaged: its weights do not fit its config, such as "
            f"{min(faults)[0]}. Take config.json and model.safetensors from one and the same sound run."
        )
    _require_fit(before, after, changes, may_lose_weights="mixed_layers" in general)
    if before.keys() < after.keys():
        notes.append("The new experts start at zero, so the model starts as the dense one.")
    return Continuation(model_class, config, {name: files[name] for name in files if name in after}, notes)


def builder_of_save(folder: Path, changes: Mapping[str, Any]) -> Callable[[], ForecastModel]:
    """Of the model that a save describes, with random weights. The run's checkpoint may be gone by now."""
    changes = dict(changes)
    settings = _settings_in(folder, architecture := changes.pop("architecture", None))
    model_class = _class_for(settings, architecture, str(folder))
    return partial(model_class, _changed(model_class.config_class, settings, changes))


def _settings_in(folder: Path, architecture: str | None) -> dict[str, Any]:
    """With an `architecture` to take its place, the stored class is not needed, and its code is not run."""
    if architecture:
        refuse_unsafe(settings := read_config(folder), folder)
        return settings
    model_class, config = class_and_config(folder)
    if model_class.is_remote_code():
        raise TimeloomError(f"{folder} is of another release. Name its class as model.architecture.")
    return config.to_dict()


def _class_for(settings: Mapping[str, Any], architecture: str | None, checkpoint: str) -> Any:
    if architecture:
        return find_architecture(architecture)
    if (stored := described_class(settings)) in modeling.ARCHITECTURES.values() or "model_class" in settings:
        return stored
    raise TimeloomError(
        f'{checkpoint} holds a "{settings["model_type"]}" model, which cannot be pretrained. Set '
        f"model.checkpoint to a single model of one of these kinds: {', '.join(modeling.ARCHITECTURES)}."
    )


def _general_settings(config_class: Any, settings: Mapping[str, Any], checkpoint: str) -> dict[str, Any]:
    """What must change for the model to learn from series of any unit, one at a time."""
    if settings.get("normalization") == "revin" and (variates := settings.get("revin_variates", 1)) > 1:
        raise TimeloomError(
            f"{checkpoint} has RevIN weights for the {variates} variates of one file, and so cannot be "
            "pretrained. Choose another model.checkpoint."
        )
    if issubclass(config_class, DirectConfig) and not settings.get("relative_loss", True):
        return {"relative_loss": True}
    return dict(NO_GRAPH) if settings.get("graph_variates") else {}


def _changed(config_class: Any, settings: Mapping[str, Any], changes: Mapping[str, Any]) -> Any:
    try:
        return config_class.from_dict({**settings, **typed_settings(config_class, changes)})
    except (ValueError, TypeError) as error:
        raise TimeloomError(f"model: {error}") from None


def _shapes(model_class: Any, config: Any) -> dict[str, tuple[int, ...]]:
    with torch.device("meta"):
        return {name: tuple(tensor.shape) for name, tensor in model_class(config).state_dict().items()}


def _require_fit(
    before: Mapping[str, Any], after: Mapping[str, Any], changes: Mapping[str, Any], may_lose_weights: bool
) -> None:
    misfits = [name for name in after if after[name] != before.get(name, after[name])]
    misfits += [name for name in after if name not in before and ".private." not in name]
    misfits += [name for name in before if name not in after and not may_lose_weights]
    if misfits:
        raise TimeloomError(
            f"the checkpoint's weights, such as {misfits[0]}, do not fit the model after the change to "
            f"{listed([f'model.{key}' for key in changes])}. Its sizes must stay as they are, but that a "
            "dense Time Tracker may be given private_experts."
        )
