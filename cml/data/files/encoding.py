"""Opening text of any encoding as a stream of UTF-8, whose lines end in LF or CR LF."""

import codecs
import io
from pathlib import Path
from typing import BinaryIO

import numpy as np

from cml.data.files.grid import fault
from cml.errors import warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEAD = 2000  # bytes, in which the zeros of UTF-16 show
_CHUNK = 2**18  # bytes, which stay in the processor's cache while they are checked


def open_text(path: Path, encoding: str | None) -> BinaryIO:
    """Open the file itself where it is such a stream already, and else a converted copy in memory."""
    try:
        is_utf8 = encoding is None or codecs.lookup(encoding).name in ("utf-8", "utf-8-sig")
    except (LookupError, ValueError):
        raise fault(f"there is no encoding {encoding!r}") from None
    if is_utf8 and _is_clean_utf8(path):
        return open(path, "rb")
    text = _decode(path.read_bytes(), encoding).lstrip("\ufeff").rstrip("\x1a\0")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if (zero := text.find("\0")) >= 0:
        line = text.count("\n", 0, zero) + 1
        raise fault(f"it is neither text nor a kind of file that can be read: line {line} holds a zero byte")
    return io.BytesIO(text.encode(errors="replace"))


def _is_clean_utf8(path: Path) -> bool:
    """Return whether the file is valid UTF-8 without zero bytes, lone CRs or the end-of-file mark of DOS."""
    with open(path, "rb") as stream:
        while chunk := stream.read(_CHUNK) + stream.readline(_CHUNK):
            if b"\0" in chunk or chunk.endswith((b"\x1a", b"\r")):
                return False
            if b"\r" in chunk:
                codes = np.frombuffer(chunk, np.uint8)
                if ((codes[:-1] == ord("\r")) & (codes[1:] != ord("\n"))).any():
                    return False
            try:
                if not chunk.isascii():
                    chunk.decode()
            except UnicodeError:
                return False
    return True


def _decode(content: bytes, encoding: str | None) -> str:
    """Decode by the given encoding, a byte order mark or the zeros of UTF-16; or else as UTF-8, or Windows-1252."""
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:_HEAD]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise fault(f"there is no encoding {encoding!r}") from None
    except UnicodeError as error:
        if encoding is None and 0 in head:
            raise fault("it is neither text nor a kind of file that can be read") from None
        if encoding is not None or _is_mostly_utf8(content):
            start = getattr(error, "start", 0) + len(content) - len(getattr(error, "object", content))
            line = content.count(b"\n", 0, start) + 1
            raise fault(
                f"line {line} is not {encoding or 'UTF-8'} text: it holds the byte 0x{content[start : start + 1].hex()}"
                ". Correct it, or pass read_table encoding="
            ) from None
    warn("the file is not UTF-8, and is read as Windows-1252. If names or labels look wrong, pass read_table encoding=")
    return content.decode("cp1252", errors="replace")


def _is_mostly_utf8(content: bytes) -> bool:
    """Return whether the content has as many valid UTF-8 letters beyond ASCII as invalid bytes.

    A code page makes such letters only by chance.
    """
    text = content.decode(errors="ignore")
    return len(text) - len(text.encode("ascii", errors="ignore")) >= len(content) - len(text.encode())
