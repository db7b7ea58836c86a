"""Tell a format by its first bytes, since a file's name may be wrong or absent."""

import re

_SIGNATURES = {
    "parquet": rb"PAR1",
    "arrow": rb"ARROW1|FEA1|\xff\xff\xff\xff",  # The file format, which is Feather's too, and the stream.
    "workbook": rb"\xd0\xcf\x11\xe0",
    "zip": rb"PK\x03\x04",  # Or an .xlsx workbook, which only the list of members shows.
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]",
    "xz": rb"\xfd7zXZ",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "tsf": rb"(?:\xef\xbb\xbf)?(?:[ \t]*(?:#[^\n]*)?\r?\n)*+@(?i:relation|attribute|frequency)\b",
    "json": rb'(?:\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"',
}


def format_of(start: bytes) -> str:
    """One of the formats above, or "text", for content that begins with `start`. 64 KiB is enough."""
    return next((name for name, signature in _SIGNATURES.items() if re.match(signature, start)), "text")
