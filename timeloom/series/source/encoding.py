"""Turn text in any encoding into UTF-8."""

import codecs
import re

from timeloom.series.options import Reading

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MIXED = "UTF-8 mixed with cp1252"
_STRAY = re.compile("[\udc80-\udcff]")
_WINDOWS_PAGES = [*(f"cp{page}" for page in range(1250, 1257)), "cp932", "gbk", "cp949", "cp950"]


def to_utf8(data: bytes, reading: Reading) -> bytes:
    encoding = reading.options.encoding or _detect(data, reading)
    if encoding == _MIXED:
        text = data.decode(errors="surrogateescape")
        data = _STRAY.sub(
            lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), text
        ).encode()
    elif encoding:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            raise reading.error(
                f"it is not {encoding} text ({error}). Name its encoding with --encoding."
            ) from None
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:4096])) > min(len(data), 4096) / 50:
        raise reading.error(
            "it is neither text, Parquet, Arrow nor an Excel workbook. Save it as one of those."
        )
    # Fixed-width exports pad with NUL, and old Windows programs end a file with Ctrl-Z.
    return data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a").replace(b"\0", b"")


def _detect(data: bytes, reading: Reading) -> str | None:
    """The encoding, or None where there is nothing to convert."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > min(len(data), 4096) / 4 > 4 * min(even, odd):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    elif _is_utf8(data):
        return None
    else:
        encoding = _code_page(data)
    reading.note(f"it is not UTF-8, and was read as {encoding}. If names look wrong, pass --encoding.")
    return encoding


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _code_page(data: bytes) -> str:
    text = data[: 2**20].decode(errors="surrogateescape")
    if 4 * len(_STRAY.findall(text)) < len(re.findall(r"[^\x00-\x7f]", text)):
        return _MIXED
    # Western text has an accent here and there, too few for a detector. Other scripts have runs of them.
    if re.search(rb"[\x80-\xff]{4}", data[: 2**20]):
        from charset_normalizer import from_bytes

        words = dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][\x40-\xff]*", data[: 2**20]))
        if best := from_bytes(b" ".join(words), cp_isolation=_WINDOWS_PAGES).best():
            # Chinese also decodes as Korean, but then with hanja, which Korean tables hardly use.
            is_chinese = best.encoding == "cp949" and re.search("[\u4e00-\u9fff]", str(best))
            return "gbk" if is_chinese else best.encoding
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", data) else "cp1252"
