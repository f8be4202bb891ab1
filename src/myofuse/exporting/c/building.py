"""Building an export on this computer, and running samples through it."""

import io
import os
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from myofuse.core.errors import MyofuseError
from myofuse.core.files import temporary_folder, write_text
from myofuse.exporting.c.source import REPLAY
from myofuse.exporting.proof import as_text

REMEDY = "Set CC to another compiler, or use --format onnx-whole."
# A fused multiply-add in the filters would round otherwise than Python does, and a first sample's sign could differ.
_FLAGS = ("-std=c99", "-O2", "-ffp-contract=off")
_SMALLEST = "#include <math.h>\n#include <stdio.h>\nint main(void) { return 0; }\n"


class NoCompiler(Exception):
    """This computer cannot build and run C, which is no fault of an export."""


def find_compiler() -> list[str]:
    """The command in `CC`, or else a usual one, with its flags. It is tried first: it may be a stub, or for a chip."""
    named = os.environ.get("CC", "").strip()
    usual = [each for each in ("cc", "gcc", "clang") if shutil.which(each)]
    if not (command := [named] if shutil.which(named) else shlex.split(named) or usual[:1]):
        raise NoCompiler("no C compiler was found. Install GCC or Clang, or set CC")
    with temporary_folder() as scratch:
        write_text(source := scratch / "smallest.c", _SMALLEST)
        try:
            _run([*command, *_FLAGS, source, "-lm", "-o", program := scratch / "smallest.exe"])
            _run([program])
        except OSError as error:
            raise NoCompiler(
                f"{command[0]} builds no program that runs here ({error}). Set CC to one that does"
            ) from error
    return [*command, *_FLAGS]


def build(compiler: Sequence[str], folder: Path, name: str) -> Path:
    """The program that replays samples through the export in `folder`."""
    program = (folder / REPLAY).with_suffix(".exe")
    try:
        _run([*compiler, folder / REPLAY, folder / f"{name}.c", "-lm", "-o", program])
    except OSError as error:
        raise MyofuseError(
            f"{compiler[0]} cannot build the export ({error}), so nothing was written. {REMEDY}"
        ) from error
    return program


def replay(program: Path, samples: np.ndarray) -> np.ndarray:
    try:
        printed = _run([program], as_text(samples))
    except OSError as error:
        raise MyofuseError(f"A build of the export failed ({error}), so nothing was written. {REMEDY}") from error
    return np.loadtxt(io.StringIO(printed.replace("(ind)", "")), delimiter=",", skiprows=1, ndmin=2)  # Windows' NaN


def _run(command: Sequence[object], given: str = "") -> str:
    done = subprocess.run([*map(str, command)], input=given, capture_output=True, text=True, errors="replace")
    if done.returncode:
        lines = [*done.stderr.strip().splitlines(), f"exit status {done.returncode}"]
        raise OSError(next((each for each in lines if "error" in each.lower()), lines[0]))
    return done.stdout
