"""Refuse an output path before the work is done, and not after."""

from pathlib import Path

from timeloom.errors import TimeloomError


def check_output_files(outputs: dict[str, Path | None], inputs: list[str | Path | None]) -> None:
    """Each flag's file must be no folder, no input, and no other flag's."""
    taken = {Path(path).resolve(): "the input" for path in inputs if path}
    for flag, path in outputs.items():
        if path is None or path.is_char_device():
            continue
        if path.is_dir():
            raise TimeloomError(f"{flag} {path} is a folder. Give the name of a file.")
        if (owner := taken.setdefault(path.resolve(), f"the {flag} file")) != f"the {flag} file":
            raise TimeloomError(f"{flag} {path} would overwrite {owner}. Choose another name.")
