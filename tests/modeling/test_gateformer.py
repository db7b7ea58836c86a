import pytest
import torch
from torch.nn import functional
from torch.utils.flop_counter import FlopCounterMode

from modeling import GateformerConfig
from tests.support.direct import PATCH_MODEL, attend, exponential, sinusoid, small_model, walks, z_scores


def elu_kernel(query, key):
    return (functional.elu(query) + 1) @ (functional.elu(key) + 1)


def encode(layer, tokens, likeness=exponential):
    queries, keys, values = layer.attention.project(layer.attention_norm(tokens)).chunk(3, -1)
    tokens = tokens + layer.attention.output(attend(queries, keys, values, 2, likeness))
    return tokens + layer.feed_forward(tokens)


def blend(gate, first, second):
    first_weights, second_weights = gate.project.weight.chunk(2, 1)
    share = torch.sigmoid(first_weights @ first + second_weights @ second + gate.project.bias)
    return share * first + (1 - share) * second


def embed_variate(model, series):
    views = []
    if model.config.temporal_encoder == "patchtst":
        states = model.temporal.backbone.encoder(series[None, :, None]).last_hidden_state
        views.append(model.temporal.summary(states.flatten()))
    elif model.temporal:
        patches = torch.cat([torch.zeros(1), series]).split(5)
        tokens = torch.stack([model.temporal.embedding(p) + sinusoid(at, 8) for at, p in enumerate(patches)])
        for layer in model.temporal.layers:
            tokens = encode(layer, tokens)
        views.append(model.temporal.summary(tokens.flatten()))
    if model.whole:
        views.append(model.whole(series))
    return blend(model.gate, *views) if len(views) == 2 else views[0]


def forecast_by_the_paper(model, window):
    embeddings = torch.stack([embed_variate(model, z_scores(series)) for series in window])
    likeness = elu_kernel if model.config.variate_attention == "linear" else exponential
    for layer in model.layers:
        mixed = encode(layer.encoder, embeddings, likeness)
        if layer.gate:
            mixed = torch.stack([blend(layer.gate, *pair) for pair in zip(mixed, embeddings, strict=True)])
        embeddings = mixed
    return model.head(embeddings) * window.std(1, correction=0, keepdim=True) + window.mean(1, keepdim=True)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"temporal_layers": 2, "variate_layers": 2},
        {"temporal_encoder": "none"},
        {"temporal_encoder": "patchtst", "patch_model": PATCH_MODEL},
        {"global_embedding": False},
        {"variate_gate": False},
        {"variate_layers": 0},
        {"variate_attention": "linear"},
    ],
    ids=str,
)
@torch.no_grad()
def test_the_batched_model_equals_a_loop_from_the_paper(changes):
    model, past = small_model("gateformer", **changes), walks(2, 3, 24)
    expected = torch.stack([forecast_by_the_paper(model, window) for window in past])
    torch.testing.assert_close(model.forecast(past, 10).point, expected, atol=1e-4, rtol=1e-4)


def test_linear_attention_takes_ten_times_the_work_for_ten_times_the_variates():
    model, work = small_model("gateformer", variate_attention="linear"), []
    for variates in (20, 200):
        with FlopCounterMode(display=False) as counter:
            model.forecast(walks(1, variates, 24), 10)
        work.append(counter.get_total_flops())
    assert work[1] == 10 * work[0] > 0


def test_pretraining_groups_univariate_windows_so_that_variate_attention_learns():
    model, series = small_model("gateformer", pretraining_group=3), walks(6, 1, 34)
    grouped = series.view(2, 3, 34)
    assert model(*series.split([24, 10], -1)).loss == model(*grouped.split([24, 10], -1)).loss


def test_a_frozen_encoder_drops_nothing_out_in_training():
    model = small_model("gateformer", temporal_encoder="patchtst", patch_model=PATCH_MODEL | {"dropout": 0.5})
    batch = walks(2, 3, 34).split([24, 10], -1)
    expected = model(*batch).loss
    assert model.train()(*batch).loss != expected
    model.temporal.backbone.requires_grad_(False)
    torch.testing.assert_close(model.train()(*batch).loss, expected)


def test_a_model_that_would_read_nothing_is_refused():
    with pytest.raises(ValueError, match="nothing reads"):
        GateformerConfig(temporal_encoder="none", global_embedding=False)
