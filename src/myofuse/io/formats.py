"""Which reader a file belongs to, judged by its first bytes. Its name counts only where those tell nothing."""

import re
import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

from myofuse.core.errors import MyofuseError
from myofuse.io.containers import container_of
from myofuse.io.foreign import is_binary, why_refused
from myofuse.io.matlab import matlab_version
from myofuse.io.wfdb import header_of

IMAGE_SIGNATURE = re.compile(
    rb"\x89PNG|\xff\xd8\xff|II[*+]\x00|MM\x00[*+]|BM.{4}\x00{4}|RIFF....WEBP|P[56]\s+[\d#]", re.S
)
# A table padded with spaces may begin as EDF does, so the date and time must follow, or the header's reserved field.
_EDF_SIGNATURE = re.compile(
    rb"\xffBIOSEMI|0 {7}(?:[^\n]{150,170}\d[.:]\d\d[.:]\d{4}[.:]\d\d[.:]\d\d|[^\n]{176}\d[\d ]{7}(?:EDF\+| {44}))"
)
# The version, the header's length and the number of channels, in either byte order.
_ACQ_SIGNATURE = re.compile(rb"\0\0(?:[\x1e-\xff]\0\0\0..\0\0[^\0]\0|\0\0\0[\x1e-\xff]\0\0..\0[^\0])", re.S)
# A record's line and then a signal's, or those of a record in segments, with any comments before each.
_WFDB_HEADER = re.compile(
    rb"(?:\s|#.*\n)*+[-\w]+(?P<segments>/\d+)?[ \t]+\d+\b.*\n(?:\s|#.*\n)*+"
    rb"(?(segments)[-\w~]+[ \t]+\d+\r?\n|\S+\.[A-Za-z]\w*[ \t]+(?:8|16|24|32|61|80|160|212|31[01]|5\d\d)[\sx:+])"
)


class Format(NamedTuple):
    """A reader is named rather than imported, so that a file loads only the library it needs."""

    kind: str
    module: str
    function: str


def recognise(path: Path) -> Format:
    if path.is_dir():
        return Format("image sequence", "images", "read_images")
    if not path.is_file():
        cause = "is not a regular file" if path.exists() else "does not exist"
        raise MyofuseError(f"{path}: {cause}. Check the path.")
    with path.open("rb") as file:
        head = file.read(4096)
    if not head:
        raise MyofuseError(f"{path}: is empty. Copy or export it again.")
    if matlab_version(head):
        return Format("MATLAB file", "matlab_layouts", "read_matlab")
    if any(head.startswith(b"\x89HDF\r\n\x1a\n", offset) for offset in (0, 512, 1024, 2048)):
        return Format("HDF5 file", "hdf5", "read_hdf5")
    if head.startswith(b"\x93NUMPY"):
        return Format("NPY file", "npy", "read_npy")
    if head.startswith(b"PK\x03\x04") and (found := _recognise_zip(path)):
        return found
    if head.startswith(b"DICM", 128):
        return Format("DICOM file", "dicom", "read_dicom")
    if _EDF_SIGNATURE.match(head):
        return Format("EDF or BDF file", "edf", "read_edf")
    if head.startswith(b"XDF:") or _unpacked(head).startswith(b"XDF:"):
        return Format("XDF file", "xdf", "read_xdf")
    if head.startswith(b"TDSm"):
        return Format("TDMS file", "tdms", "read_tdms")
    # A WFDB signal file is bare samples, which may begin as any of the short signatures below.
    is_bare = path.suffix == ".dat" and is_binary(path, head)
    if path.suffix == ".hea" or _WFDB_HEADER.match(head) or header_of(path, search=is_bare):
        return Format("WFDB record", "wfdb", "read_wfdb")
    if _ACQ_SIGNATURE.match(head) or (path.suffix.lower() == ".acq" and is_binary(path, head)):
        return Format("Biopac ACQ file", "acq", "read_acq")
    if re.match(rb"[\x01-\x1f]\x50", head) and b"\x00" in head[2:24]:
        return Format("C3D file", "c3d", "read_c3d")
    if container_of(head):
        return Format("video", "video", "read_video_recording")
    if IMAGE_SIGNATURE.match(head):
        return Format("image", "images", "read_images")
    if reason := why_refused(path, head):
        raise MyofuseError(f"{path}: {reason}.")
    return Format("text file", "text", "read_text")


def _unpacked(head: bytes) -> bytes:
    """The first bytes of what a gzip file holds."""
    try:
        return zlib.decompressobj(wbits=31).decompress(head, 4)
    except zlib.error:
        return b""


def _recognise_zip(path: Path) -> Format | None:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.startswith("xl/") for name in names):
        return Format("xlsx workbook", "text", "read_xlsx")
    if {"data_arr.npy", "acq_num_arr.npy", "tx_rx_id_arr.npy"} <= set(names):
        return Format("WULPUS recording", "wulpus", "read_wulpus")
    if all(name.endswith(".npy") for name in names):
        return Format("NPZ file", "npy", "read_npz")
    return None
