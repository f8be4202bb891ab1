"""Which reader a file belongs to, judged by its first bytes and never by its name."""

import re
import zipfile
from pathlib import Path
from typing import NamedTuple

from myofuse.errors import MyofuseError
from myofuse.io.containers import container_of
from myofuse.io.matlab import matlab_version

IMAGE_SIGNATURE = re.compile(
    rb"\x89PNG|\xff\xd8\xff|II[*+]\x00|MM\x00[*+]|BM.{4}\x00{4}|RIFF....WEBP|P[56]\s+[\d#]", re.S
)
# A table padded with spaces may begin as EDF does, so the date and time must follow, or the header's reserved field.
_EDF_SIGNATURE = re.compile(
    rb"\xffBIOSEMI|0 {7}(?:[^\n]{150,170}\d[.:]\d\d[.:]\d{4}[.:]\d\d[.:]\d\d|[^\n]{176}\d[\d ]{7}(?:EDF\+| {44}))"
)
_REFUSED = {
    rb"\x80[\x02-\x05]": "is a Python pickle, which could run code and is never opened. Save the arrays as NPZ",
    rb"\xd0\xcf\x11\xe0": "is an old Office file. Save it as xlsx or CSV",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a": "is a compressed archive. Unpack it first",
    rb"#EXTM3U|ffconcat ": "is a playlist, which is never followed. Give the video file itself",
    rb"version https://git-lfs": "is a Git LFS pointer, not the data. Fetch it with `git lfs pull`",
    rb"RIFF....WAVE|%PDF": "is not in a supported format. Export the signals as CSV, EDF or MATLAB",
}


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
    if head.startswith(b"PK\x03\x04"):
        return _recognise_zip(path)
    if head.startswith(b"DICM", 128):
        return Format("DICOM file", "dicom", "read_dicom")
    if _EDF_SIGNATURE.match(head):
        return Format("EDF or BDF file", "edf", "read_edf")
    if re.match(rb"[\x01-\x1f]\x50", head) and b"\x00" in head[2:24]:
        return Format("C3D file", "c3d", "read_c3d")
    if container_of(head):
        return Format("video", "video", "read_video_recording")
    if IMAGE_SIGNATURE.match(head):
        return Format("image", "images", "read_images")
    for signature, reason in _REFUSED.items():
        if re.match(signature, head, re.DOTALL):
            raise MyofuseError(f"{path}: {reason}.")
    return Format("text file", "text", "read_text")


def _recognise_zip(path: Path) -> Format:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.startswith("xl/") for name in names):
        return Format("xlsx workbook", "text", "read_xlsx")
    if {"data_arr.npy", "acq_num_arr.npy", "tx_rx_id_arr.npy"} <= set(names):
        return Format("WULPUS recording", "wulpus", "read_wulpus")
    if all(name.endswith(".npy") for name in names):
        return Format("NPZ file", "npy", "read_npz")
    raise MyofuseError(f"{path}: is a zip archive, but neither NPZ nor xlsx. Unpack it, or export the signals as CSV.")
