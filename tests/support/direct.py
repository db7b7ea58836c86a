"""Small TimeMosaic and Gateformer models, and attention written out as loops to hold them to."""

import math

import torch

from modeling import ARCHITECTURES

SMALL = {
    "context_length": 24,
    "prediction_length": 10,
    "hidden_size": 8,
    "intermediate_size": 12,
    "num_attention_heads": 2,
}
OWN = {
    "gateformer": {"patch_length": 5},
    "time-mosaic": {"patch_sizes": [2, 4, 8], "seasonal_periods": [6, 12], "classifier_size": 16},
}
PATCH_MODEL = {"patch_length": 8, "patch_stride": 4, "hidden_size": 4, "num_hidden_layers": 1}
TIME_TRACKER = {
    "context_length": 24,
    "patch_length": 8,
    "output_patches": 2,
    "hidden_size": 8,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "head_size": 8,
    "expert_size": 8,
    "seasonal_periods": [4],
}


def small_model(architecture, **changes):
    kind = ARCHITECTURES[architecture]
    torch.manual_seed(0)
    return kind(kind.config_class(**SMALL | OWN[architecture] | changes)).eval()


def walks(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed)).cumsum(-1)


def z_scores(series):
    return (series - series.mean()) / series.std(correction=0)


def exponential(query, key):
    return torch.exp(query @ key / math.sqrt(len(query)))


def attend(queries, keys, values, heads, likeness=exponential):
    """One query and one head at a time. Each argument is (tokens, width)."""
    rows = []
    for query in queries:
        parts = []
        for head in torch.arange(len(query)).chunk(heads):
            weights = torch.stack([likeness(query[head], key[head]) for key in keys])
            parts.append(weights / weights.sum() @ values[:, head])
        rows.append(torch.cat(parts))
    return torch.stack(rows)


def sinusoid(position, width):
    angles = [position / 10_000 ** (2 * (feature // 2) / width) for feature in range(width)]
    return torch.tensor([math.cos(angle) if at % 2 else math.sin(angle) for at, angle in enumerate(angles)])
