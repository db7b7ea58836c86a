"""What timeloom raises, and how a command shows it."""

import difflib
import io
import logging
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager


class TimeloomError(ValueError):
    """A fault that the user can mend. The message names the cause and the fix."""


class TimeloomWarning(UserWarning):
    """Something about the input that changes the result without preventing it."""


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
    loggers = [logging.getLogger(package) for package in ("timeloom", "pretrain", "adapt", "fuse", "launch")]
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
