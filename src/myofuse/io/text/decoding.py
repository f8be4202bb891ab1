"""Bytes as any editor saves them, turned into UTF-8 with one kind of line end."""

import codecs
import logging
import re
from pathlib import Path

from myofuse.core.errors import MyofuseError
from myofuse.io.text.code_pages import likeliest_code_page

logger = logging.getLogger(__name__)

MAX_TEXT_BYTES = 4 << 30

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_NON_ASCII_WORD = re.compile(rb"[A-Za-z]{0,20}(?:[\x80-\xff]+[\x40-\x7e]{0,20})+")
_CONTROL_BYTE = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_LONE_RETURN = re.compile(rb"\r(?!\n)")
_HEAD_BYTES = 4096
_MOST_WORDS = 200


def read_utf8(path: Path, encoding: str | None = None) -> bytes:
    """The file's text without a byte-order mark, every line ending in a line feed."""
    try:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise MyofuseError(f"{path}: is over the limit of {MAX_TEXT_BYTES >> 30} GiB for text. Split it.")
        data = path.read_bytes()
    except OSError as error:
        raise MyofuseError(f"{path}: could not be read ({error.strerror}). Check the path.") from error
    return as_utf8(path, data, encoding)


def as_utf8(path: Path, data: bytes, encoding: str | None) -> bytes:
    """The same of bytes that have been read from it."""
    data = _transcode(path, data, encoding).removeprefix(codecs.BOM_UTF8)
    if len(_CONTROL_BYTE.findall(data[:_HEAD_BYTES])) > max(2, len(data[:_HEAD_BYTES]) // 20):
        raise MyofuseError(f"{path}: holds binary data, not a table of text. Export it again as CSV.")
    if b"\r" in data:
        data = _with_line_feeds(data)
    if b"\0" in data:
        data = _without_padding(path, data)
    data = data.removesuffix(b"\x1a")  # the end-of-file mark of DOS
    if not data or data.isspace():
        raise MyofuseError(f"{path}: is empty. Export it again.")
    return data if data.endswith(b"\n") else data + b"\n"


def _with_line_feeds(data: bytes) -> bytes:
    if _LONE_RETURN.search(data):
        return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.replace(b"\r", b"")  # the quicker way, for the usual Windows file


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, known by a byte-order mark or by a zero in every other byte."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:_HEAD_BYTES]
    for encoding, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if high.count(0) > 0.7 * len(high) and 0 not in low:
            return encoding
    return None


def _transcode(path: Path, data: bytes, encoding: str | None) -> bytes:
    """Text in a code page is next to never valid UTF-8, so `encoding` applies only to files that are not."""
    wide = wide_encoding(data)
    try:
        if wide:
            return data.decode(wide).encode()
        try:
            if not data.isascii():
                data.decode()
        except UnicodeDecodeError as error:
            return (data.decode(encoding) if encoding else _from_code_page(path, data, error.start)).encode()
    except UnicodeError as error:
        raise MyofuseError(
            f"{path}: is not valid {wide or encoding} text ({error}). Give its real encoding, or save it as UTF-8."
        ) from error
    return data


def _from_code_page(path: Path, data: bytes, first_bad_byte: int) -> str:
    """No file says which code page it uses, so the choice is shown. Numbers are the same in all of them."""
    # Valid UTF-8 is kept, for files that were edited in both encodings.
    text = data.decode(errors="surrogateescape")
    words = dict.fromkeys(_NON_ASCII_WORD.findall(data, max(0, first_bad_byte - 20), first_bad_byte + (1 << 16)))
    code_page = likeliest_code_page(
        [word for word in words if _UNDECODED.search(word.decode(errors="surrogateescape"))][:_MOST_WORDS]
    )
    if code_page != "cp1252":
        text = data.decode(code_page, errors="replace")
    text = _UNDECODED.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode(code_page, errors="replace"), text)
    example = re.search(r"\w{0,12}[^\x00-\x7f]\w{0,12}", text[max(0, first_bad_byte - 12) :][:200])
    logger.warning(
        "%s, line %d: is not UTF-8, so it was read as %s%s. If that is wrong, give `encoding` or save it as UTF-8.",
        *(path, data.count(b"\n", 0, first_bad_byte) + 1, code_page, f", giving {example[0]!r}" if example else ""),
    )
    return text


def _without_padding(path: Path, data: bytes) -> bytes:
    """Drop the zero bytes with which fixed-width exports pad a word; among digits they are damage."""
    data = data.rstrip(b"\0")
    if damage := re.search(rb"(?<![A-Za-z\x80-\xff\0])\0", data):
        line = data.count(b"\n", 0, damage.start()) + 1
        raise MyofuseError(f"{path}, line {line}: holds zero bytes, so the file is damaged. Export it again.")
    return data.replace(b"\0", b"")
