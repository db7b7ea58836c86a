"""The baselines: train every weight, the head, the prompts, or low-rank updates."""

from torch import nn

from adapt.recipe import LoraSettings
from modeling.base import ForecastModel
from timeloom.errors import TimeloomError

# What timeloom's models, Chronos and TimesFM call their last modules.
_HEADS = {"head", "spread_head", "output_patch_embedding", "horizon_ff_layer"}


def unfreeze_head(network: ForecastModel) -> None:
    heads = [module for name, module in network.named_modules() if name.rpartition(".")[2] in _HEADS]
    if not heads:
        raise TimeloomError(f'{type(network).__name__} has no module called "head". Choose another --method.')
    for head in heads:
        head.requires_grad_(True)


def unfreeze_prompts(network: ForecastModel) -> None:
    """TimeMosaic's section 4.4: each segment's prompt and head, on a frozen encoder."""
    network.prompts.requires_grad_(True)
    unfreeze_head(network)


def add_lora(network: ForecastModel, settings: LoraSettings) -> None:
    """Give each linear layer a low-rank update, except the routers, whose balance would not follow."""
    from peft import LoraConfig, inject_adapter_in_model

    layers = [name for name, module in network.named_modules() if type(module) is nn.Linear]
    targets = [name for name in layers if not name.endswith("router")]
    inject_adapter_in_model(
        LoraConfig(r=settings.rank, lora_alpha=settings.alpha, target_modules=targets), network
    )


def merge_lora(network: ForecastModel) -> None:
    """Fold the updates into the weights, so that the checkpoint needs no peft."""
    from peft.tuners.lora import LoraLayer

    for name, module in list(network.named_modules()):
        if isinstance(module, LoraLayer):
            module.merge()
            network.set_submodule(name, module.get_base_layer())
    network.__dict__.pop("peft_config", None)
