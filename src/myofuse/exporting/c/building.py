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
from myofuse.exporting.c.source import replay_of
from myofuse.exporting.proof import as_text

REMEDY = "Try --format onnx-whole, or another compiler in CC."
# A fused multiply-add in the filters would round otherwise than Python does, and a first sample's sign could differ.
_FLAGS = ("-std=c99", "-O2", "-ffp-contract=off")
_SMALLEST = "#include <math.h>\n#include <stdio.h>\nint main(void) { return 0; }\n"


class NoCompiler(Exception):
    """This computer cannot build and run C, which is no fault of an export."""


def find_compiler() -> list[str]:
    """The first that works of `CC` and the usual ones, with its flags. One may be a stub, or build for a chip."""
    named, cause = os.environ.get("CC", "").strip(), ""
    with temporary_folder() as scratch:
        write_text(source := scratch / "smallest.c", _SMALLEST)
        for each in filter(None, [named, *filter(shutil.which, ("cc", "gcc", "clang"))]):
            try:
                command = [*([each] if shutil.which(each) else shlex.split(each)), *_FLAGS]
                _run([*command, source, "-lm", "-o", program := scratch / "smallest.exe"])
                _run([program])
                return command
            except (OSError, ValueError) as error:
                cause = cause or f"{each} builds no program that runs here ({error})"
    raise NoCompiler(f"{cause or 'no C compiler was found'}. Install GCC or Clang, or set CC")


def build(compiler: Sequence[str], folder: Path, name: str) -> Path:
    """The program that replays samples through the export in `folder`."""
    program = (source := folder / replay_of(name)).with_suffix(".exe")
    try:
        _run([*compiler, source, folder / f"{name}.c", "-lm", "-o", program])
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
