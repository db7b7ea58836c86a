import torch
from safetensors.torch import load_file

from timeloom.training.slices import write_weights


def test_tensors_of_any_type_and_shape_written_in_any_order_are_read_by_the_library(tmp_path):
    kinds = [torch.bool, torch.float32, torch.bfloat16, torch.int64, torch.uint8, torch.float64]
    shapes = [(), (3,), (0, 2), (3, 5)]
    tensors = {f"{kind} {shape}": (9 * torch.rand(shape)).to(kind) for kind in kinds for shape in shapes}
    tensors["turned"] = torch.randn(3, 5).T
    outline = {name: tensor.to("meta") for name, tensor in tensors.items()}
    write_weights(tmp_path / "model.safetensors", outline, reversed(tensors.items()))
    torch.testing.assert_close(load_file(tmp_path / "model.safetensors"), tensors, rtol=0, atol=0)
