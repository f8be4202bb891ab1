"""Sharing the cores with other processes."""

import os

# A thread that has no work spins before it sleeps, by default for milliseconds. Where another process wants its core,
# every parallel operation then waits for a whole time slice. These make it tens of microseconds, which still bridges
# the pause between one operation and the next.
_BRIEF_SPINS = {
    "GOMP_SPINCOUNT": "2000",  # turns of a loop, in GNU's OpenMP, which torch uses on Linux
    "KMP_BLOCKTIME": "0",  # milliseconds, in Intel's and LLVM's
    "OPENBLAS_THREAD_TIMEOUT": "16",  # two to this power of cycles, in NumPy and SciPy
}


def limit_spinning() -> None:
    """Each library reads its variable as it loads, so this must come first. The user's own settings stand."""
    if "OMP_WAIT_POLICY" not in os.environ:
        for name, value in _BRIEF_SPINS.items():
            os.environ.setdefault(name, value)


def usable_cores() -> int:
    """On a cluster, those of the job."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
