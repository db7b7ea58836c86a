"""The part of a tensor that one rank holds, and the safetensors files in which ranks save those in parallel.

Every layout hands its state in and out as slices. A tensor is stored flat, in as many runs as it was shared
out in, and may be read back in any others.
"""

import json
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from torch import Tensor

from timeloom.migrations import state_prefix
from timeloom.training.ranks import Ranks

_OFFSETS = "DCP_SHARDING_INFO"  # Where each run starts, as torch's distributed checkpoints say it.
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


@dataclass(frozen=True)
class Slice:
    """`values` is a flat view of the elements from `start` on, of a tensor of `shape`.

    If `is_sharded`, each element is on one rank, and a rank may have none. Else every rank has them all.
    """

    values: Tensor
    shape: torch.Size
    start: int = 0
    is_sharded: bool = False

    @classmethod
    def of(cls, whole: Tensor) -> "Slice":
        return cls(whole.detach().view(-1), whole.shape)

    @property
    def stop(self) -> int:
        return self.start + len(self.values)

    def copy_to_host(self) -> "Slice":
        return replace(self, values=self.values.to("cpu", copy=True))

    def gather(self, ranks: Ranks) -> Tensor:
        """The whole tensor, which may share memory with `values`. Every rank must call this."""
        if not self.is_sharded:
            return self.values.view(self.shape)
        whole = self.values.new_zeros(self.shape.numel(), device=ranks.device)
        whole[self.start : self.stop] = self.values
        return ranks.sum_in_place(whole).view(self.shape)


Slices = dict[str, Slice]


def whole_shape(weights: Tensor) -> torch.Size:
    """ZeRO-3 empties a parameter while it is not in use, and notes its shape."""
    return getattr(weights, "ds_shape", weights.shape)


def write_shard(slices: Slices, folder: Path, ranks: Ranks) -> None:
    """Every rank writes one file. What they all hold is written once, and all get any one's error."""
    own = {
        name: each.values
        for name, each in slices.items()
        if len(each.values) and (each.is_sharded or zlib.crc32(name.encode()) % ranks.count == ranks.rank)
    }
    offsets = json.dumps({name: {"saved_offsets": [slices[name].start]} for name in own})
    file, failure = folder / f"shard-{ranks.rank + 1:05}-of-{ranks.count:05}.safetensors", None
    try:
        write_weights(file, own, own.items(), **{_OFFSETS: offsets})
    except OSError as error:
        failure = error
    if failure := next(filter(None, ranks.gather(failure)), None):
        raise failure


def read_shards(slices: Slices, folder: Path) -> None:
    """Fill this rank's slices. Raises a ValueError unless every element of every tensor is stored."""
    found: Counter[str] = Counter()
    for file in folder.glob("*.safetensors"):
        with safe_open(file, "pt") as opened:
            offsets = json.loads((opened.metadata() or {}).get(_OFFSETS, "{}"))
        for key, shape in stored_shapes(file).items():
            if (held := slices.get(name := state_prefix(file) + key)) is None:
                continue
            start, length = offsets[key]["saved_offsets"][0] if offsets else 0, torch.Size(shape).numel()
            found[name] += length
            if (first := max(start, held.start)) < (last := min(start + length, held.stop)):
                run = read_weights(file, key).view(-1)[first - start : last - start]
                held.values[first - held.start : last - held.start].copy_(run)
    for name, each in slices.items():
        if found[name] != each.shape.numel():
            raise ValueError(f"it has {found[name]:,} of the {each.shape.numel():,} values of {name}")


def write_weights(path: Path, outline: Mapping[str, Tensor], weights: NamedTensors, **metadata: str) -> None:
    """Write a safetensors file a tensor at a time. The library's own writer needs them all at once.

    `outline` has the shape and the type of each of `weights`, and may be on the meta device.
    """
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
