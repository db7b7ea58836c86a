"""Read and write a safetensors file a tensor at a time. The library's own writer needs them all at once."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from torch import Tensor

NamedTensors = Iterable[tuple[str, Tensor]]

_TYPE_NAMES = {
    torch.float64: "F64",
    torch.float32: "F32",
    torch.float16: "F16",
    torch.bfloat16: "BF16",
    torch.complex64: "C64",
    torch.int64: "I64",
    torch.int32: "I32",
    torch.int16: "I16",
    torch.int8: "I8",
    torch.uint8: "U8",
    torch.bool: "BOOL",
}


def write_weights(path: Path, outline: Mapping[str, Tensor], weights: NamedTensors, **metadata: str) -> None:
    """`outline` has the shape and the type of each of `weights`, and may be on the meta device."""
    header: dict[str, Any] = {"__metadata__": {"format": "pt", **metadata}}
    end = 0
    for name in sorted(outline, key=lambda name: (-outline[name].itemsize, name)):  # So that all are aligned.
        start, end = end, end + outline[name].nbytes
        kind, shape = _TYPE_NAMES[outline[name].dtype], list(outline[name].shape)
        header[name] = {"dtype": kind, "shape": shape, "data_offsets": [start, end]}
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    with path.open("wb") as file:
        file.write(len(text).to_bytes(8, "little") + text)
        for name, tensor in weights:
            if tensor.numel():
                file.seek(8 + len(text) + header[name]["data_offsets"][0])
                file.write(tensor.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data)


def stored_shapes(path: Path) -> dict[str, tuple[int, ...]]:
    with safe_open(path, "pt") as file:
        return {name: tuple(file.get_slice(name).get_shape()) for name in file.keys()}  # noqa: SIM118


def read_weights(path: Path, name: str) -> Tensor:
    """The file is mapped anew for each tensor, so that what has been read leaves memory with it."""
    with safe_open(path, "pt") as file:
        return file.get_tensor(name)
