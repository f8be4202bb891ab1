"""Timing shared by the benchmarks."""

import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

CHECKOUT = Path(__file__).parents[1]


def best_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The shortest of several runs after a warm-up, which is the one least disturbed by other processes."""
    work()
    durations = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        durations.append(time.perf_counter() - started)
    return min(durations)


class Usage(NamedTuple):
    seconds: float
    peak_mb: float  # resident, with any mapped files
    output: str


def usage_of(*command: object, **variables: object) -> Usage:
    """Of a fresh process. Linux counts the caller's own peak toward the child's, so the caller must stay small."""
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        started = time.perf_counter()
        process = subprocess.Popen([*map(str, command)], cwd=CHECKOUT, env=environment, stdout=output, stderr=errors)
        _, status, used = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - started, os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            raise SystemExit(f"{shlex.join(map(str, command))} failed:\n{errors.read()}")
        return Usage(seconds, used.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024), output.read())


def myofuse_usage(*arguments: object, **variables: object) -> Usage:
    return usage_of(sys.executable, "-m", "myofuse", *arguments, **variables)
