import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from adapt.graph import add_graph, read_adjacency
from adapt.recipe import GraphSettings
from adapt.search import ActivationCache
from modeling.time_tracker import graph as graph_module
from tests.support.adapting import HORIZON, adapt_small, waves
from tests.support.time_tracker import small_model, wavy
from timeloom import TimeloomError, evaluate
from timeloom.effects.leads import Leads

ONE_LAYER = GraphSettings(mixed_layers=1)
CHAIN = np.array([[0, 2, 0], [0, 0, 0], [0, 1, 0]], "f4")


def opened(model):
    model.layers[-1].attention.gate.data.fill_(0.1)
    return model


@pytest.mark.parametrize("known", [None, CHAIN])
@pytest.mark.parametrize("horizon", [8, 40])
def test_it_starts_from_exactly_the_frozen_forecast(known, horizon):
    frozen, past = small_model(flip_average=True), wavy(2, 3, 64)
    model = add_graph(frozen, ONE_LAYER, 3, 64, known)
    assert torch.equal(model.forecast(past, horizon).quantiles, frozen.forecast(past, horizon).quantiles)


def test_a_variate_hears_only_its_neighbors_in_a_known_graph():
    model, past = opened(add_graph(small_model(), ONE_LAYER, 3, 64, CHAIN)), wavy(1, 3, 64)
    assert model.adjacency(past)[0].tolist() == [[1, 1, 0], [0, 1, 0], [0, 1, 1]]
    for changed, hearers in enumerate([[True, False, False], [True, True, True], [False, False, True]]):
        other = past.clone()
        other[0, changed] = other[0, changed].flip(0)
        moved = (model.forecast(other, 8).point - model.forecast(past, 8).point).abs().amax(-1) > 1e-5
        assert moved[0].tolist() == hearers


def test_an_edge_between_two_variates_can_be_learned():
    model, series = opened(add_graph(small_model(), ONE_LAYER, 2, 64, None)), wavy(8, 2, 72)
    model.train()(*series.split([64, 8], -1)).loss.backward()
    assert model.graph.pair_bias.grad[0, 1] != 0 and model.graph.identities.grad.any()
    model.graph.pair_bias.data[1, 0] = 0.2
    assert model.eval().adjacency(series)[0].tolist() == [[1, 0], [1, 1]]


def test_many_variates_get_the_same_distances():
    amplitudes = torch.rand(2, graph_module.MANY_VARIATES, 9)
    assert_close(graph_module._distances(amplitudes), torch.cdist(amplitudes, amplitudes, p=1))


@pytest.mark.parametrize(("megabytes", "passes"), [(1, 1), (0, 2)])
def test_frozen_layers_run_once_for_a_window_while_there_is_room(megabytes, passes):
    model, past, calls = opened(add_graph(small_model(), ONE_LAYER, 3, 64, None)), wavy(4, 3, 64), []
    expected = model.forecast(past, 8).point
    model.memo = ActivationCache(megabytes)
    model.layers[0].register_forward_hook(lambda *_: calls.append(1))
    model.forecast(past, 8)
    assert_close(model.forecast(past[[3, 1]], 8).point, expected[[3, 1]], atol=1e-5, rtol=0)
    assert len(calls) == passes


def test_a_follower_is_forecast_from_its_leader(tmp_path):
    rng = np.random.default_rng(0)
    leader = rng.normal(size=800 + HORIZON)
    frame = pd.DataFrame({"leader": leader[HORIZON:], "follower": leader[:800] + 0.2 * rng.normal(size=800)})
    longer = {"learning_rates": [2e-3], "training.steps": 100, "training.average_decay": None, "periods": 1}
    model = adapt_small(frame, "graph", longer, output=tmp_path).model
    [follower], [alone] = (
        evaluate(frame, model, HORIZON, split="0.7,0.1,0.2", scored=name, use_covariates=False)
        for name in frame.columns[::-1]
    )
    # No forecast of white noise from its own past has an MSE under about 1.
    assert follower.mse < 0.25 < 0.8 < alone.mse
    assert (tmp_path / "graph.png").read_bytes().startswith(b"\x89PNG")


def test_a_run_resumes_with_the_leads_that_it_began_with(tmp_path, monkeypatch):
    short = {"training.steps": 2, "periods": 1}
    first = adapt_small(waves(), "graph", short, output=tmp_path)
    others = Leads(np.full((3, 3), 2), np.full((3, 3), 0.5, "f4"))
    monkeypatch.setattr("adapt.graph.find_leads", lambda *_: others)
    assert adapt_small(waves(), "graph", short, output=tmp_path).trials == first.trials


def test_intervals_narrow_only_at_the_steps_that_a_leader_has_shown():
    leads = Leads(np.array([[0, 0], [4, 0]]), np.array([[0, 0], [0.9, 0]], "f4"))
    model = add_graph(small_model(), ONE_LAYER, 2, 32, None, leads)
    model.lead_attention.readout.bias.data[-4] = -0.5  # The spread's weight where the lead reaches.
    past = wavy(1, 2, 32)
    ours, frozen = (
        np.ptp(each.forecast(past, 8).quantiles.detach().numpy(), -1) for each in (model, small_model())
    )
    assert (ours[0, 1, :4] < 0.5 * frozen[0, 1, :4]).all()
    np.testing.assert_allclose(ours[0, 1, 4:], frozen[0, 1, 4:], rtol=1e-4)
    np.testing.assert_allclose(ours[0, 0], frozen[0, 0], rtol=1e-4)


@pytest.mark.parametrize(
    "text", ["0,2,0\n0,0,0\n0,1,0", "c,a,b\n0,0,1\n0,0,2\n0,0,0", ",b,a,c\nc,1,0,0\na,2,0,0\nb,0,0,0"]
)
def test_a_known_graph_is_read_by_position_or_by_name(tmp_path, text):
    (tmp_path / "graph.csv").write_text(text)
    np.testing.assert_array_equal(read_adjacency(tmp_path / "graph.csv", "abc"), CHAIN)


@pytest.mark.parametrize(
    ("text", "message"),
    [("0,1", "each of the 2"), ("a,x\n0,1\n1,0", '"b"'), ("0,-1\n1,0", "0 or more"), ("0,x\n1,0", "numbers")],
)
def test_a_faulty_graph_is_explained(tmp_path, text, message):
    (tmp_path / "graph.csv").write_text(text)
    with pytest.raises(TimeloomError, match=message):
        read_adjacency(tmp_path / "graph.csv", "ab")
