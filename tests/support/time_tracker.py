import torch

from modeling import TimeTrackerConfig, TimeTrackerModel

SMALL = {
    "context_length": 96,
    "patch_length": 8,
    "output_patches": 2,
    "seasonal_periods": [4, 12],
    "hidden_size": 16,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "head_size": 16,
    "expert_size": 12,
    "private_experts": 3,
}


def small_model(**changes):
    """A Time Tracker with every weight perturbed, so that none is at a neutral starting value."""
    torch.manual_seed(0)
    model = TimeTrackerModel(TimeTrackerConfig(**SMALL | changes)).eval()
    with torch.no_grad():
        for weights in model.parameters():
            weights += 0.1 * torch.randn_like(weights)
    return model


def wavy(batch, variates, length, seed=0):
    generator = torch.Generator().manual_seed(seed)
    periods = 3 + 12 * torch.rand(batch, variates, 1, generator=generator, dtype=torch.float64)
    noise = torch.randn(batch, variates, length, generator=generator, dtype=torch.float64)
    return 5 + torch.sin(2 * torch.pi * torch.arange(length) / periods) + 0.3 * noise
