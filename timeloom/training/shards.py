"""Ranks write and read their slices in parallel, as one of torch's distributed checkpoints in safetensors.

Each tensor is stored flat, in as many runs as it was shared out in, and may be read back in any others.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.distributed import checkpoint
from torch.distributed.checkpoint.metadata import ChunkStorageMetadata, MetadataIndex, TensorProperties
from torch.distributed.checkpoint.planner import TensorWriteData, WriteItem, WriteItemType
from torch.distributed.checkpoint.planner_helpers import create_read_items_for_chunk_list

from timeloom.training.slices import Slice, Slices

BYTES_IN_A_FILE = 2**25  # A file is put together in memory, so a rank writes many. A longer run gets its own.


def write_shards(slices: Slices, folder: Path) -> None:
    """Every rank calls this. What several of them hold is written once, and all get any one's error."""
    writer = checkpoint.HuggingFaceStorageWriter(str(folder), save_distributed=True)
    writer.per_thread_copy_ahead = 0  # `_Saving` has already brought each run to the host.
    with _with_plain_errors():
        checkpoint.save(_values(slices), storage_writer=writer, planner=_Saving(slices))


def read_shards(slices: Slices, folder: Path) -> None:
    """Fill this rank's slices. Raises a ValueError unless every element of every tensor is stored."""
    reader = checkpoint.HuggingFaceStorageReader(str(folder))
    stored: dict[str, Any] = reader.read_metadata().state_dict_metadata
    for name, each in slices.items():
        found = sum(chunk.sizes.numel() for chunk in stored[name].chunks) if name in stored else 0
        if found != each.shape.numel():
            raise ValueError(f"it has {found:,} of the {each.shape.numel():,} values of {name}")
    with _with_plain_errors():
        checkpoint.load(_values(slices), storage_reader=reader, planner=_Loading(slices), no_dist=True)


class _Saving(checkpoint.DefaultSavePlanner):
    def __init__(self, slices: Slices) -> None:
        super().__init__(flatten_state_dict=False, flatten_sharded_tensors=False)
        self._slices = slices

    def create_local_plan(self) -> checkpoint.SavePlan:
        return checkpoint.SavePlan([self._item(name, self._slices[name]) for name in self.state_dict])

    def finish_plan(self, new_plan: checkpoint.SavePlan) -> checkpoint.SavePlan:
        files, number, room = {}, 0, 0
        for item in new_plan.items:
            size = self._slices[item.index.fqn].values.nbytes
            number, room = (number, room - size) if size <= room else (number + 1, BYTES_IN_A_FILE - size)
            files[item.index.fqn] = number
        return replace(new_plan, storage_data=new_plan.storage_data | {"fqn_to_index_mapping": files})

    def resolve_data(self, write_item: WriteItem) -> Tensor:
        return self._slices[write_item.index.fqn].copy_to_host().values

    @staticmethod
    def _item(name: str, held: Slice) -> WriteItem:
        data = TensorWriteData(
            _chunk(held), TensorProperties(held.values.dtype), torch.Size([held.shape.numel()])
        )
        return WriteItem(MetadataIndex(name, [held.start]), WriteItemType.SHARD, tensor_data=data)


class _Loading(checkpoint.DefaultLoadPlanner):
    def __init__(self, slices: Slices) -> None:
        super().__init__(flatten_state_dict=False, flatten_sharded_tensors=False)
        self._slices = slices

    def create_local_plan(self) -> checkpoint.LoadPlan:
        stored: Any = self.metadata and self.metadata.state_dict_metadata
        items = (
            create_read_items_for_chunk_list(name, stored[name], [_chunk(self._slices[name])])
            for name in self.state_dict
        )
        return checkpoint.LoadPlan([item for of_one_tensor in items for item in of_one_tensor])

    def lookup_tensor(self, index: MetadataIndex) -> Tensor:
        return self._slices[index.fqn].values


def _values(slices: Slices) -> dict[str, Any]:
    return {name: each.values for name, each in slices.items() if len(each.values)}


def _chunk(held: Slice) -> ChunkStorageMetadata:
    return ChunkStorageMetadata(offsets=torch.Size([held.start]), sizes=held.values.shape)


@contextmanager
def _with_plain_errors() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "torch.distributed is disabled")
            yield
    except checkpoint.CheckpointException as failed:
        raise next(iter(failed.failures.values()))[0] from None
