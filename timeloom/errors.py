"""What timeloom raises and warns of, and how a command shows it."""

import difflib
import io
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGES = ("timeloom", "pretrain", "adapt", "fuse", "launch")


class TimeloomError(ValueError):
    """A fault that the user can mend. The message names the cause and the fix."""


class TimeloomWarning(UserWarning):
    """Something about the input that changes the result without preventing it."""


def _show(warning: Warning) -> None:
    """Hand a warning to Python, as one of the line that called timeloom."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in (*_PACKAGES, "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


# Each thread has its own, while the filters of `warnings` belong to the whole process.
_listener: ContextVar[Callable[[Warning], None]] = ContextVar("listener", default=_show)


def warn(message: str, category: type[Warning] = TimeloomWarning) -> None:
    """Warn the user, unless a caller on this thread is collecting such warnings."""
    _listener.get()(category(message))


@contextmanager
def collect_warnings(category: type[Warning] = TimeloomWarning) -> Iterator[list[Warning]]:
    """Keep this thread's warnings of one category in a list, and show none of them. Others pass."""
    outer = _listener.get()
    collected: list[Warning] = []
    with _listening(lambda warning: (collected.append if isinstance(warning, category) else outer)(warning)):
        yield collected


@contextmanager
def warn_once() -> Iterator[None]:
    """For a public call, as a decorator or a block: each distinct warning from inside it is shown once."""
    outer, seen = _listener.get(), set()

    def listen(warning: Warning) -> None:
        if str(warning) not in seen:
            seen.add(str(warning))
            outer(warning)

    with _listening(listen):
        yield


@contextmanager
def _listening(listen: Callable[[Warning], None]) -> Iterator[None]:
    token = _listener.set(listen)
    try:
        yield
    finally:
        _listener.reset(token)


_shows_notes = ContextVar("shows_notes", default=True)


def note_logger(name: str) -> logging.Logger:
    """A module's logger, whose notes `without_notes` hides."""
    logger = logging.getLogger(name)
    logger.addFilter(lambda record: record.levelno > logging.INFO or _shows_notes.get())
    return logger


@contextmanager
def without_notes() -> Iterator[None]:
    """Hide, on this thread, the notes that each of many windows or files would give."""
    token = _shows_notes.set(False)
    try:
        yield
    finally:
        _shows_notes.reset(token)


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest of `choices` to a mistyped word, or else lists them."""
    known = [str(choice) for choice in choices]
    if nearest := difflib.get_close_matches(word, known, n=1):
        return f'Did you mean "{nearest[0]}"?'
    return f"Choose from: {', '.join(known[:20])}{', …' if len(known) > 20 else ''}."


def quoted(text: object) -> str:
    """Text from the file, made short and safe to print on a terminal."""
    shown = "".join(letter if letter.isprintable() else " " for letter in str(text)[:61])
    return f'"{shown[:60]}…"' if len(shown) > 60 else f'"{shown}"'


def listed(names: Sequence[object]) -> str:
    more = f" and {len(names) - 10:,} more" if len(names) > 10 else ""
    return ", ".join(map(quoted, names[:10])) + more


@contextmanager
def reported_to_user() -> Iterator[None]:
    """Run a command: notes and warnings go to stderr, and a user's fault exits with no traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # As in the files that timeloom writes. The locale's encoding may lack the letters of a user's names.
        sys.stdout.reconfigure(encoding="utf-8", errors="replace")
    handler = logging.StreamHandler(sys.stderr)
    loggers = [logging.getLogger(package) for package in _PACKAGES]
    for logger in loggers:
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            yield
    except BrokenPipeError:
        # The reader left, as `head` does. Python would report it again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(141) from None
    except (TimeloomError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        raise SystemExit(1) from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    finally:
        for logger in loggers:
            logger.removeHandler(handler)
