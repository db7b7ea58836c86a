"""A stand-in for a GPU: real CPU tensors that report another device, and are refused what a GPU's would be.

It counts the times that the host would wait for the device: to read from it, or to copy to it and block.
It stands for a GPU with no kernel for grouped products. It cannot cover autocast, NCCL or DeepSpeed.
torch cannot forget a device, so use it in a process of its own.
"""

import traceback
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch
from accelerate import PartialState
from torch import Tensor
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

NAME = "simulated"
aten = torch.ops.aten

_COPIES = (aten.copy_, aten._foreach_copy_, aten._to_copy)
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
_NEEDS_VALUES = {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output}


class OnDevice(Tensor):
    held: Tensor

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def __new__(cls: Any, held: Tensor) -> "OnDevice":
        layout: Any = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        with torch.inference_mode(held.is_inference()):
            tensor = Tensor._make_wrapper_subclass(cls, held.shape, device=torch.device(NAME, 0), **layout)
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation: Any, *_: Any, **__: Any) -> Any:  # type: ignore[override]
        raise RuntimeError(f"{operation} ran outside the simulated device's block, or in another thread.")

    @property
    def data(self) -> Tensor:
        return OnDevice(self.held)

    @data.setter
    def data(self, other: Any) -> None:
        self.held = other.held

    def numpy(self, *, force: bool = False) -> Any:
        if not force:
            raise TypeError(f"can't convert a tensor on {self.device} to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()

    def tolist(self) -> Any:
        return self.cpu().tolist()


class Device(TorchDispatchMode):
    """`operations` counts those that ran on the device, and `reads` the host's waits, by line of source."""

    def __init__(self) -> None:
        super().__init__()
        self.operations = 0
        self.reads: Counter[str] = Counter()

    def __torch_dispatch__(
        self, operation: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        target = kwargs.get("device")
        is_sent = target is not None and target.type == NAME
        if OnDevice not in types and not is_sent:
            return operation(*args, **kwargs)
        given: list[Tensor] = []
        _with_tensors((args, kwargs), given.append)
        on_host, options = _with_tensors((args, kwargs), _held)
        _check_devices(operation, args, kwargs, given)
        self.operations += not operation.is_view
        if _makes_the_host_wait(operation, args, kwargs):
            self.reads[_calling_line()] += 1
        if is_sent:
            options["device"] = torch.device("cpu")
        result = operation(*on_host, **options)
        if target is not None and not is_sent:
            return result
        changed = {id(_held(each)): each for each in given if operation._schema.is_mutable}
        return _with_tensors(result, lambda each: _wrapped(each, changed))


@contextmanager
def simulated_device() -> Iterator[Device]:
    """In the block, it is the machine's accelerator."""
    if not hasattr(torch, NAME):
        module: Any = backend_registration._DummyBackendModule()
        module.manual_seed = module.manual_seed_all  # Its random numbers are the CPU's.
        module.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
        backend_registration._setup_privateuseone_for_python_backend(NAME, module)
        torch._C._set_only_lift_cpu_tensors(True)  # Else torch.tensor(device=...) would go round the mode.
    with (
        mock.patch.object(PartialState, "default_device", torch.device(NAME, 0)),
        mock.patch("timeloom.forecasters.loading._best_device", lambda: NAME),
        torch.autograd.set_multithreading_enabled(False),
        Device() as device,
    ):
        yield device


def _with_tensors(value: Any, change: Callable[[Tensor], Any]) -> Any:
    """As torch's `tree_map`, which would take most of the time."""
    if isinstance(value, Tensor):
        return change(value)
    if isinstance(value, list | tuple):
        return type(value)([_with_tensors(each, change) for each in value])
    if isinstance(value, dict):
        return {key: _with_tensors(each, change) for key, each in value.items()}
    return value


def _held(tensor: Tensor) -> Tensor:
    return tensor.held if isinstance(tensor, OnDevice) else tensor


def _wrapped(result: Tensor, changed: dict[int, Tensor]) -> Tensor:
    if (original := changed.get(id(result))) is None:
        return OnDevice(result)
    if (original.shape, original.stride()) != (result.shape, result.stride()):  # As after squeeze_.
        with torch._C._DisableTorchDispatch(), torch._C._IncludeDispatchKeyGuard(torch._C.DispatchKey.Meta):
            aten.set_(original, OnDevice(result).untyped_storage(), 0, result.shape, result.stride())
    return original


def _check_devices(operation: Any, args: Sequence[Any], kwargs: dict[str, Any], given: list[Tensor]) -> None:
    """Only copies, single numbers and the indices into a device's tensor may come from the host."""
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{operation} on the device was given the CPU's random generator.")
    if operation.overloadpacket in _COPIES:
        return
    if operation.overloadpacket in _INDEXING and isinstance(args[0], OnDevice):
        given = [each for each in args[2:] if isinstance(each, Tensor)]
    written = args[0] if operation._schema.is_mutable else None
    if any(not isinstance(each, OnDevice) and (each.ndim or each is written) for each in given):
        raise RuntimeError(f"{operation} expected all tensors on one device, and found {NAME} and cpu.")


def _makes_the_host_wait(operation: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    packet = operation.overloadpacket
    if packet is aten._to_copy:
        is_upload = not isinstance(args[0], OnDevice)
        return not kwargs.get("non_blocking") if is_upload else kwargs.get("device") == torch.device("cpu")
    if packet in _COPIES:
        both = [*args[0], *args[1]] if isinstance(args[0], list) else args[:2]
        return not all(isinstance(each, OnDevice) for each in both)
    if packet in _INDEXING:  # A mask's true places must be counted, and what is on the host must be sent.
        indices = [index for index in args[1] if index is not None]
        is_sent = not all(isinstance(each, OnDevice) for each in [*indices, *args[2:3]])
        return is_sent or any(index.dtype == torch.bool for index in indices)
    is_read = packet in (aten._linalg_check_errors, aten._grouped_mm)
    return (is_read or not _NEEDS_VALUES.isdisjoint(operation.tags)) and kwargs.get("output_size") is None


def _calling_line() -> str:
    """The innermost line of timeloom's packages."""
    for frame, line in traceback.walk_stack(None):
        module = frame.f_globals.get("__name__", "")
        if module.partition(".")[0] in ("modeling", "timeloom", "pretrain", "adapt", "fuse"):
            return f"{module}:{line}"
    return "elsewhere"
