"""Opening a file and decoding its text."""

from __future__ import annotations

import codecs
import os
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from spatialpanel.errors import (
    DataError,
    MissingExtraError,
    SpatialPanelError,
    listing,
    suggestion,
)

MAX_BYTES = 2**30

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_ARCHIVES = (b"\x1f\x8b", b"PK\x03\x04", b"BZh9", b"\xfd7zXZ")


@contextmanager
def opened(path: Any, error: type[SpatialPanelError]) -> Iterator[bytes]:
    """The file's bytes. Input errors inside the block come out as ``error``, naming the file."""
    if not isinstance(path, str | os.PathLike):
        raise error(f"Expected the path of a file, not {type(path).__name__}.")
    try:
        yield _content(path)
    except MissingExtraError:
        raise
    except SpatialPanelError as cause:
        raise error(f"{os.fspath(path)}: {cause}") from cause.__cause__


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Run a binary parser, which may raise or warn in any way when its file is damaged."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except SpatialPanelError:
        raise
    except Exception as error:
        raise DataError(
            f"This is not {kind}, or it is damaged ({type(error).__name__}: {str(error)[:200]})."
        ) from error


def check_size(size: int) -> None:
    """Refuse content of more than ``MAX_BYTES``."""
    if size > MAX_BYTES:
        raise DataError(f"The file holds more than {MAX_BYTES:,} bytes, which is the limit.")


def choose(names: Collection[str], name: str | None, kind: str) -> str:
    """The sheet or variable that ``name`` asks for, or the only one."""
    if not names:
        raise DataError(f"The file has no {kind}.")
    if name is None and len(names) == 1:
        return next(iter(names))
    if name is None:
        raise DataError(f"There is more than one {kind}: {listing(names)}. Choose with name=.")
    if not isinstance(name, str) or name not in names:
        raise DataError(
            f"There is no {kind} called {name!r}, only {listing(names)}.{suggestion(name, names)}"
        )
    return name


def decode(content: bytes, encoding: str | None = None) -> str:
    """Text with ``\\n`` for line ends, composed accents and no byte-order mark.

    Unless named, the encoding is the one that a byte-order mark shows, else UTF-16 or UTF-8 if
    the bytes fit, else Windows-1252, which covers Latin-1.
    """
    if content.startswith(_ARCHIVES):
        raise DataError("The file is compressed, or is a workbook. Unpack it, or name it .xlsx.")
    encoding = encoding or _unicode_encoding(content)
    try:
        text = content.decode(encoding) if encoding else _utf8_or_western(content)
    except UnicodeDecodeError as error:
        raise DataError(
            f"Line {_line_at(content, error.start)} is not {encoding or 'UTF-8'} text. "
            "Name the file's encoding, as in encoding='cp1250', or save it as UTF-8."
        ) from None
    except (LookupError, TypeError, UnicodeError):
        raise DataError(f"encoding={encoding!r} is not a known text encoding.") from None
    # Old DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(f"Line {line} holds binary data, not text. Check the file's extension.")
    return unicodedata.normalize("NFC", text)


def _content(path: Any) -> bytes:
    try:
        file = Path(os.path.expanduser(path))
        if file.is_dir():
            raise DataError("This is a directory. Give the path of a file in it.")
        if not file.exists():
            others = os.listdir(file.parent)[:1000] if file.parent.is_dir() else []
            raise DataError("There is no such file." + suggestion(file.name, others))
        check_size(file.stat().st_size)
        chunks: list[bytes] = []
        size = 0
        with file.open("rb") as stream:
            while chunk := stream.read(2**20):  # A pipe does not tell its size.
                chunks.append(chunk)
                check_size(size := size + len(chunk))
    except OSError as error:
        raise DataError(f"The file cannot be read: {error.strerror}.") from error
    if not chunks:
        raise DataError("The file is empty.")
    return b"".join(chunks)


def _unicode_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _utf8_or_western(content: bytes) -> str:
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        if re.search(rb"[\xc2\xc3][\x80-\xbf]", content):  # UTF-8 with a stray byte
            raise
        # Western words do not hold four accented letters in a row; other scripts' words do.
        if foreign := re.search(rb"[\xa1-\xff]{4}", content):
            raise UnicodeDecodeError("cp1252", content, *foreign.span(), "") from None
        return content.decode("cp1252")


def _line_at(content: bytes, position: int) -> int:
    return max(content.count(end, 0, position) for end in (b"\n", b"\r")) + 1
