from importlib.util import find_spec

import pytest
import torch

from tests.adapt.two_rank_cases import METHODS, forecast_after
from tests.support.adapting import tensor_of, waves
from tests.support.training import finish, free_port, start

pytestmark = pytest.mark.skipif(not find_spec("deepspeed"), reason="needs DeepSpeed")


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    root = tmp_path_factory.mktemp("adapting")
    (root / "graph.csv").write_text("0,1,1\n1,0,1\n1,1,0")
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", f"--master-port={free_port()}"]
    finish(start(*launcher, "-m", "tests.adapt.two_rank_cases", root))
    return root


@pytest.mark.parametrize("method", METHODS)
def test_zero_2_and_3_on_two_ranks_match_one_process(runs, method):
    helped, expected = forecast_after(method, runs)
    assert helped
    for name in ("zero2-rank0", "zero2-rank1", "zero3-rank0", "zero3-rank1"):
        _, forecast = torch.load(runs / f"{name}.pt")[method]
        assert ((forecast - expected) / tensor_of(waves()).std(-1, keepdim=True)).abs().max() < 2e-3, name
