"""Whether the user has let the code of checkpoints run."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_trusted = ContextVar("is_trusted", default=False)


@contextmanager
def trusting_code(is_trusted: bool = True) -> Iterator[None]:
    """Inside the block, on this thread, every checkpoint that is loaded may run its own code."""
    token = _is_trusted.set(is_trusted or _is_trusted.get())
    try:
        yield
    finally:
        _is_trusted.reset(token)


def is_code_trusted() -> bool:
    return _is_trusted.get()
