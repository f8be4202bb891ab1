"""Locks between processes that end with their holder, also on a file system without `flock`."""

import errno
import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

log = logging.getLogger(__name__)

# A lease that its holder has not renewed for so long is a dead job's. Every process must use the same.
LEASE_S = 20.0
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


def has_flock(folder: Path) -> bool:
    """Lustre is often mounted without it, and NFS may have no lock daemon."""
    try:
        import fcntl
    except ImportError:  # Windows has locks of its own, on every file system
        return True
    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _UNSUPPORTED
    return True


@contextmanager
def held(path: Path, wait: bool = True) -> Iterator[None]:
    """Hold the lock file `path`. Without `wait`, a living holder raises `TimeoutError`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    is_lease = not has_flock(path.parent)
    lock: BaseFileLock = SoftFileLease(f"{path}.lease", lease_duration=LEASE_S) if is_lease else FileLock(path)
    try:
        lock.acquire(blocking=wait)
    except Timeout:
        if not is_lease:
            raise
        log.info("%s is held. Waiting up to %.0f s to see whether that job is dead.", path.parent, 1.5 * LEASE_S)
        lock.acquire(timeout=1.5 * LEASE_S)
    try:
        yield
    finally:
        lock.release()
