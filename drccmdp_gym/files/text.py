"""Text in, whatever its encoding."""

import codecs
import os
from pathlib import Path
from typing import NamedTuple

FilePath = str | os.PathLike[str]

MAX_BYTES = 2_000_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"]
_CODE_PAGES += ["cp932", "cp949", "cp950", "gb18030"]


class Text(NamedTuple):
    #: With every line ending turned into a newline.
    content: str
    #: The code page, if the file did not mark its encoding and it had to be guessed.
    guess: str | None


def check_size(path: Path) -> None:
    size = path.stat().st_size
    if size > MAX_BYTES:
        raise ValueError(f"{path}: {size:,} bytes is over the limit of {MAX_BYTES:,}")


def read_text(path: FilePath, encoding: str | None = None) -> Text:
    path = Path(path)
    check_size(path)
    data, guess = path.read_bytes(), None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook or an archive, not text; unpack it or save as CSV")
    encoding = encoding or _marked_encoding(data)
    if encoding is None:
        try:
            data.decode("utf-8")
        except UnicodeDecodeError:
            guess = _code_page(data)
    encoding = encoding or guess or "utf-8"
    try:
        content = data.decode(encoding, "replace" if guess else "strict")
    except (UnicodeDecodeError, LookupError) as error:
        raise ValueError(f"{path} cannot be read as {encoding}: {error}") from None
    if "\0" in content:
        raise ValueError(f"{path} is not a text file; save it as CSV in UTF-8")
    content = content.lstrip("\ufeff").rstrip("\x1a")
    return Text(content.replace("\r\n", "\n").replace("\r", "\n"), guess)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16 without a mark, every digit and separator has a zero byte on one side.
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > min(len(data), 4096) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(data: bytes) -> str:
    from charset_normalizer import from_bytes

    # Rows of digits carry no evidence, and would drown the few lines that do.
    evidence = b"\n".join([line for line in data.splitlines() if not line.isascii()][:1000])
    matches = from_bytes(evidence, cp_isolation=_CODE_PAGES)
    best = matches.best()
    # On a few accented words the detector cannot tell neighbours apart, so prefer the commonest.
    western = [m for m in matches if "cp1252" in m.could_be_from_charset]
    if best is None or (western and western[0].chaos <= best.chaos):
        return "cp1252"
    return best.encoding
