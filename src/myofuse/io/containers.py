"""Video containers by their bytes: which one a file is, and whether it is all there."""

import os
import re
from pathlib import Path
from typing import BinaryIO

# By FFmpeg's names.
_SIGNATURES = {
    "mov": rb"\x00...(ftyp|moov|wide|free|skip)|(?=.{0,15}\x00)....mdat",
    "avi": rb"RIFF....AVI ",
    "matroska": rb"\x1a\x45\xdf\xa3",
    "asf": rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11",
    "mpeg": rb"\x00\x00\x01\xba",
    "mpegts": rb"(?=.{0,15}\x00)(....)?G.{187}(....)?G.{187}(....)?G",
    "flv": rb"FLV\x01",
    "gif": rb"GIF8[79]a",
    "yuv4mpegpipe": rb"YUV4MPEG2 ",
}
_MATROSKA_SEGMENT = b"\x18\x53\x80\x67"
_ASF_FILE_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")
_MOV_CONTENT = (b"mdat", b"moov", b"moof")


def container_of(head: bytes) -> str | None:
    return next((name for name, signature in _SIGNATURES.items() if re.match(signature, head, re.DOTALL)), None)


def is_cut_off(path: Path, last_packet_end: int) -> bool:
    """FFmpeg plays what there is and says nothing. An MPEG program stream has no way to tell."""
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(4096)
        match container_of(head):
            case "mov":
                return _has_cut_box(file, size)
            case "avi":
                return size < int.from_bytes(head[4:8], "little") < 0xFFFFFFFF
            case "matroska":
                return size < _matroska_end(head)
            case "asf":
                return size < int.from_bytes(head.partition(_ASF_FILE_PROPERTIES)[2][24:32], "little")
            case "mpegts":
                return all(size % packet_bytes for packet_bytes in (188, 192))
            case "flv":  # each tag is followed by its own length
                file.seek(-4, os.SEEK_END)
                length = int.from_bytes(file.read(4))
                file.seek(max(0, size - 4 - length))
                return int.from_bytes(file.read(4)[1:]) + 11 != length
            case "gif":
                file.seek(max(0, size - 512))
                return not file.read().rstrip(b"\0").endswith(b"\0;")
            case "yuv4mpegpipe":
                return last_packet_end < size
    return False


def _has_cut_box(file: BinaryIO, size: int) -> bool:
    offset = 0
    while offset + 8 <= size:
        file.seek(offset)
        header = file.read(16)
        length = int.from_bytes(header[:4])
        length = int.from_bytes(header[8:]) if length == 1 else length
        if length < 8:  # the box runs to the end of the file
            return False
        offset += length
        if offset > size:  # anything else may be a trailer that a camera has added
            return header[4:8] in _MOV_CONTENT
    return False


def _matroska_end(head: bytes) -> int:
    """Zero where the writer did not know it, as in a live recording."""
    before, _, rest = head.partition(_MATROSKA_SEGMENT)
    width = 9 - rest[0].bit_length() if rest else 0
    unknown = (1 << 7 * width) - 1
    length = int.from_bytes(rest[:width]) & unknown
    return 0 if length == unknown else len(before) + len(_MATROSKA_SEGMENT) + width + length
