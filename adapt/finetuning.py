"""The methods that take any network: all its weights, its head, its prompts, LoRA, or DualWeaver."""

import copy

from torch import nn

from adapt.inputs import TrainingTask
from modeling.base import ForecastModel
from modeling.dual_weaver.model import DualWeaverModel
from timeloom.errors import TimeloomError
from timeloom.recipes import plain

# What timeloom's models, Chronos, TimesFM and TTM call their last modules.
_HEADS = {"head", "spread_head", "output_patch_embedding", "horizon_ff_layer"}
_HEADS |= {"output_projection_point", "output_projection_quantiles"}


def unfreeze_all(network: ForecastModel, task: TrainingTask) -> ForecastModel:
    return copy.deepcopy(network).requires_grad_(True)


def unfreeze_head(network: ForecastModel, task: TrainingTask) -> ForecastModel:
    network = copy.deepcopy(network).requires_grad_(False)
    heads = [module for name, module in network.named_modules() if name.rpartition(".")[2] in _HEADS]
    if not heads:
        raise TimeloomError(f'{type(network).__name__} has no module called "head". Choose another --method.')
    for head in heads:
        head.requires_grad_(True)
    return network


def require_prompts(network: ForecastModel) -> None:
    if getattr(network, "prompts", None) is None:
        raise TimeloomError("--method prompts needs a TimeMosaic with prompts. Choose another --model.")


def unfreeze_prompts(network: ForecastModel, task: TrainingTask) -> ForecastModel:
    """TimeMosaic's section 4.4: each segment's prompt and head, on a frozen encoder."""
    network = unfreeze_head(network, task)
    network.prompts.requires_grad_(True)
    return network


def add_weaver(network: ForecastModel, task: TrainingTask) -> ForecastModel:
    """A model is not told which item it sees, so only that of a lone item stores its statistics."""
    settings, timeline = task.settings, task.timeline
    keys = plain(settings.dualweaver) | {"context_length": settings.reading(network)}
    keys["means"] = settings.weaves_means
    if len(timeline.mean) == 1:
        keys |= {"mean": timeline.mean.ravel().tolist(), "scale": timeline.scale.ravel().tolist()}
    variates = len(task.series.variates)
    weaver = DualWeaverModel.around(network, variates=variates, surrogates=settings.traits.surrogates, **keys)
    if weaver.config.surrogates == 2 and weaver.config.backbone.get("family") == "timesfm-2.5":
        # The surrogates average over signs already. If the backbone does too, the first gradient is zero.
        weaver.config.backbone["settings"]["force_flip_invariance"] = False
        weaver.backbone.inner.config.force_flip_invariance = False
    return weaver


def add_lora(network: ForecastModel, task: TrainingTask) -> ForecastModel:
    """Give each linear layer a low-rank update, except the routers, whose balance would not follow."""
    from peft import LoraConfig, inject_adapter_in_model

    network, settings = copy.deepcopy(network).requires_grad_(False), task.settings.lora
    layers = [name for name, module in network.named_modules() if type(module) is nn.Linear]
    targets = [name for name in layers if not name.endswith("router")]
    config = LoraConfig(r=settings.rank, lora_alpha=settings.alpha, target_modules=targets)
    inject_adapter_in_model(config, network)
    return network


def merge_lora(network: ForecastModel) -> None:
    """Fold the updates into the weights, so that the checkpoint needs no peft."""
    from peft.tuners.lora import LoraLayer

    for name, module in list(network.named_modules()):
        if isinstance(module, LoraLayer):
            module.merge()
            network.set_submodule(name, module.get_base_layer())
    network.__dict__.pop("peft_config", None)
