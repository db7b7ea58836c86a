"""The loop's updates against plain loops written from the papers."""

import copy
import math
from dataclasses import replace

import pytest
import torch

from tests.support.training import SHORT_RUN, SMALL_MODEL, Waves, waves
from timeloom.training.architectures import build_model
from timeloom.training.config import TrainingConfig
from timeloom.training.loop import train
from timeloom.training.muon import muon_update
from timeloom.training.schedule import learning_rate_at

CONSTANT_RATE = replace(SHORT_RUN, steps=3, schedule="trapezoid", decay_fraction=0, clip_norm=0.05)


def muon_by_svd(matrix):
    """Newton-Schulz applies its polynomial to each singular value."""
    left, values, right = torch.linalg.svd(matrix.double() / matrix.norm(), full_matrices=False)
    for _ in range(5):
        values = 3.4445 * values - 4.7750 * values**3 + 2.0315 * values**5
    return (left * values @ right * 0.2 * math.sqrt(max(matrix.shape))).float()


def each_matrix(function, stack):
    return torch.stack([function(matrix) for matrix in stack.reshape(-1, *stack.shape[-2:])]).view(
        stack.shape
    )


@pytest.mark.parametrize("shape", [(16, 16), (12, 20), (8, 64), (64, 8), (3, 24, 6), (3, 10, 12)])
@pytest.mark.parametrize("rank_one", [False, True])
def test_muon_orthogonalises_each_matrix_of_a_stack(shape, rank_one):
    direction = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    direction = direction[..., :1] * direction[..., :1, :] if rank_one else direction
    torch.testing.assert_close(muon_update(direction), each_matrix(muon_by_svd, direction), rtol=0, atol=2e-3)


def test_muon_in_mixed_precision_stays_near_the_exact_update():
    direction = torch.randn(2, 24, 64, generator=torch.Generator().manual_seed(0))
    update, exact = muon_update(direction, is_mixed=True), each_matrix(muon_by_svd, direction)
    assert update.dtype == torch.float32
    assert 1e-3 < (update - exact).norm() / exact.norm() < 0.05


def test_muons_update_is_as_large_as_adamws_and_an_idle_expert_gets_none():
    direction = torch.randn(2, 32, 96, generator=torch.Generator().manual_seed(0))
    update = muon_update(direction * torch.tensor([1e-6, 0]).view(2, 1, 1))
    assert update[0].square().mean().sqrt() == pytest.approx(0.2, rel=0.2)
    assert not update[1].any()


@pytest.mark.parametrize("optimizer", ["adamw", "muon"])
def test_training_equals_a_plain_loop(optimizer):
    config = replace(CONSTANT_RATE, optimizer=optimizer, accumulation=4, average_decay=0.15)
    model = build_model(SMALL_MODEL)
    plain, rate = copy.deepcopy(model), config.learning_rate
    named = dict(plain.named_parameters())
    hidden = [name for name, p in named.items() if optimizer == "muon" and "layers." in name and p.ndim > 1]
    others = [p for name, p in named.items() if name not in hidden]
    groups = [{"params": [p], "weight_decay": config.weight_decay * (p.ndim > 1)} for p in others]
    adamw = torch.optim.AdamW(groups, lr=rate, betas=config.betas)
    momentum = dict.fromkeys(hidden, 0)
    average = {name: p.detach().clone() for name, p in named.items()}
    for step, decay in zip((1, 2, 3), (0.1, 0.15, 0.15), strict=True):
        plain.zero_grad()
        plain(**waves(step)).loss.backward()
        torch.nn.utils.clip_grad_norm_(plain.parameters(), config.clip_norm)
        adamw.step()
        for name in hidden:
            momentum[name] = 0.95 * momentum[name] + named[name].grad
            nesterov = named[name].grad + 0.95 * momentum[name]
            update = each_matrix(lambda matrix: muon_by_svd(matrix) if matrix.any() else matrix, nesterov)
            named[name].data -= rate * (update + config.weight_decay * named[name].data)
        plain.finish_step(lambda counts: counts)
        average = {name: decay * average[name] + (1 - decay) * p.detach() for name, p in named.items()}
    trained = train(model, Waves, config).model
    torch.testing.assert_close(trained.state_dict(), plain.state_dict() | average, rtol=0, atol=2e-5)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"steps": 6, "warmup_steps": 2}, [0.5, 1, 1, 0.85355, 0.5, 0.14645]),
        ({"steps": 2, "final_fraction": 0.2}, [1, 0.6]),
        ({"steps": 8, "schedule": "trapezoid", "decay_fraction": 0.5}, [1, 1, 1, 1, 1, 0.75, 0.5, 0.25]),
        ({"steps": 5, "schedule": "halving", "halve_every": 2}, [1, 1, 0.5, 0.5, 0.25]),
        ({"steps": 2, "warmup_steps": 4}, [0.25, 0.5]),
        (
            {"steps": None, "time_limit": 40, "schedule": "trapezoid", "decay_fraction": 1},
            [1, 0.75, 0.5, 0.25],
        ),
        # A step takes ten seconds, so the time limit comes first: in the warm-up, or after it.
        ({"steps": 999, "time_limit": 50, "schedule": "trapezoid", "decay_fraction": 0.8}, [1, 1, 0.75, 0.5]),
        ({"steps": 10**6, "time_limit": 40, "decay_fraction": 0.5, "final_fraction": 0.2}, [1, 1, 1, 0.6]),
        ({"steps": 99, "time_limit": 40, "warmup_steps": 5, "decay_fraction": 1}, [0.2, 0.4, 0.5, 0.25]),
        ({"steps": 4, "time_limit": 40}, [1, 0.85355, 0.5, 0.14645]),
    ],
)
def test_schedules(settings, expected):
    config = TrainingConfig(learning_rate=1.0, **settings)
    rates = [learning_rate_at(config, step, seconds=10.0 * step) for step in range(len(expected))]
    assert rates == pytest.approx(expected, abs=1e-5)
