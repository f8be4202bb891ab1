"""The on-disk feature cache, which any number of jobs can share."""

import logging
import os
import time
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
from filelock import FileLock

from myofuse.files import PARTIAL_PREFIX, atomic_path

log = logging.getLogger(__name__)

Chunk = Mapping[str, np.ndarray]
_SUFFIX = ".features"
_ABANDONED_AFTER_S = 24 * 3600


def default_cache_folder() -> Path:
    if chosen := os.environ.get("MYOFUSE_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "myofuse"


class FeatureCache:
    """Each entry is a sequence of chunks of named arrays in one zip file, whose checksums reveal damage.

    Args:
        folder: Default: `$MYOFUSE_CACHE`, or ~/.cache/myofuse.
        max_gb: Beyond this, the least recently used entries go.

    Example:
        >>> cache = myofuse.FeatureCache("scratch", max_gb=5)  # for the `cache` argument of `fit`
    """

    def __init__(self, folder: Path | str | None = None, max_gb: float = 20.0) -> None:
        self.folder = Path(folder).expanduser() if folder else default_cache_folder()
        self.max_bytes = max_gb * 1e9
        self.built = 0  # entries that this object had to compute

    def chunks(self, key: str, build: Callable[[], Iterable[Chunk]]) -> Iterator[Chunk]:
        """The entry `key`, built first if it is missing or damaged."""
        path = self.folder / f"{key}{_SUFFIX}"
        archive = self._open(path)
        if archive is None:
            with self._lock(path):
                archive = self._open(path) or self._build(path, build)
        with archive:
            chunk: dict[str, np.ndarray] = {}
            for member in archive.namelist():
                name = member.partition("/")[2]
                if name in chunk:
                    yield chunk
                    chunk = {}
                with archive.open(member) as stored:
                    chunk[name] = np.lib.format.read_array(stored, allow_pickle=False)
            if chunk:
                yield chunk

    def entries(self) -> list[tuple[Path, int]]:
        """Each entry with its size in bytes, least recently used first."""
        found = []
        for path in self.folder.glob(f"[!.]*{_SUFFIX}"):
            with suppress(FileNotFoundError):  # another job may evict at any time
                status = path.stat()
                found.append((status.st_mtime, path, status.st_size))
        return [(path, size) for _, path, size in sorted(found)]

    def trim(self, max_bytes: float | None = None) -> None:
        """Evict the least recently used entries down to the cap, and what killed jobs left half-written."""
        entries = self.entries()
        excess = sum(size for _, size in entries) - (self.max_bytes if max_bytes is None else max_bytes)
        for path, size in entries:
            if excess <= 0:
                break
            with self._lock(path), suppress(OSError):
                path.unlink()
            excess -= size
        for path in self.folder.glob(f"{PARTIAL_PREFIX}*{_SUFFIX}"):
            with suppress(OSError):
                if time.time() - path.stat().st_mtime > _ABANDONED_AFTER_S:
                    path.unlink()

    def _lock(self, path: Path) -> FileLock:
        # Entries share a few lock files, which therefore never need deleting.
        return FileLock(self.folder / "locks" / f"{path.name[:2]}.lock")

    def _build(self, path: Path, build: Callable[[], Iterable[Chunk]]) -> zipfile.ZipFile:
        if path.exists():
            log.warning("%s: this cache entry is damaged, and is being rebuilt.", path)
        with atomic_path(path) as partial, zipfile.ZipFile(partial, "w") as archive:
            for index, chunk in enumerate(build()):
                for name, array in chunk.items():
                    with archive.open(f"{index}/{name}", "w", force_zip64=True) as stored:
                        np.lib.format.write_array(stored, array, allow_pickle=False)
            archive.comment = f"{path.stem} {len(archive.namelist())}".encode()
        self.built += 1
        return zipfile.ZipFile(path)

    @staticmethod
    def _open(path: Path) -> zipfile.ZipFile | None:
        archive = None
        with suppress(OSError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error):
            archive = zipfile.ZipFile(path)
            if archive.comment == f"{path.stem} {len(archive.namelist())}".encode() and archive.testzip() is None:
                with suppress(OSError):
                    os.utime(path)
                return archive
        if archive is not None:
            archive.close()
        return None
