"""Exports of whole decoders, on real recordings. Each is fitted and tested by its dataset's protocol.

    python -m benchmarks.firmware agreement    with Python, as ONNX and as C, and what 8-bit weights cost
    python -m benchmarks.firmware cortex       flash, RAM and instructions on an emulated Cortex-M4F
    python -m benchmarks.firmware speed LIBEMG_ENV/bin/python

`cortex` needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm.
"""

import argparse
import subprocess
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import myofuse
from benchmarks.libemg_side import run_libemg
from myofuse.core.files import temporary_folder
from myofuse.exporting.blueprint import Blueprint
from myofuse.exporting.c.building import find_compiler
from myofuse.exporting.c.source import replay_of
from myofuse.exporting.proof import agreement_of, as_text, joined_samples, python_rows

HERE = Path(__file__).parent / "firmware_c"
PEOPLE = {"myo_readings": [10101, 14478, 26082], "3dc": [1, 2, 3], "ninapro_db1": [1, 2, 3]}
CASES = [
    *((recipe, data) for data in ("myo_readings", "3dc") for recipe in ("td_lda", "gesture", "control")),
    ("motion", "ninapro_db1"),
]
ARM = ["arm-none-eabi-gcc", "-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-std=c99"]
QEMU = ["qemu-system-arm", "-M", "mps2-an386", "-display", "none", "-semihosting", "-icount", "shift=0", "-kernel"]
EMULATED_ROWS, ROUNDS = 1200, 5


def fitted(recipe: str, data: str, person: int) -> tuple[myofuse.Decoder, list[myofuse.Recording]]:
    recordings = myofuse.load_dataset(data, subjects=[person])
    train, test = ([each for each in recordings if (each.split == "test") == side] for side in (False, True))
    return myofuse.fit(train, recipe, trainer={"enable_progress_bar": False}), test


@contextmanager
def exported(decoder: myofuse.Decoder, int8: bool = False) -> Iterator[Path]:
    with temporary_folder() as folder:
        myofuse.export_c(decoder, folder, int8=int8)
        yield folder


def run(*command: object, folder: Path) -> str:
    return subprocess.run([*map(str, command)], cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout


def agreement() -> None:
    for recipe, data in CASES:
        figures = defaultdict(list)
        for person in PEOPLE[data]:
            decoder, test = fitted(recipe, data, person)
            with temporary_folder() as folder:
                figures["ONNX"].append(myofuse.export_onnx_whole(decoder, folder, recordings=test).agreement)
                figures["C"].append(myofuse.export_c(decoder, folder, recordings=test).agreement)
                scores = myofuse.export_c(decoder, folder, int8=True, recordings=test).rounding.scores
            figures["scores"].append(scores[decoder.task_type.headline])
        before, after = np.array(figures.pop("scores")).T
        print(f"{recipe} on {data}, {sum(each.rows for each in figures['C']):,} rows")
        for name, own in figures.items():
            differing = sum(round(each.rows * (1 - each.same_commands)) for each in own)
            print(f"  {name}: {differing} other commands, values within {max(e.largest_difference for e in own):.0e}")
        print(
            f"  {decoder.task_type.headline}: {before.mean():.4f} with float weights, {after.mean():.4f} with 8 bits; "
            f"the largest loss is {(before - after).max():.4f}"
        )


def cortex(optimisation: str) -> None:
    for recipe, data in CASES:
        decoder, test = fitted(recipe, data, PEOPLE[data][0])
        blueprint = Blueprint(decoder, "C")
        samples = joined_samples(blueprint, test)[: EMULATED_ROWS * blueprint.stride]
        expected = python_rows(blueprint, samples)
        for int8 in (False, True):
            with exported(decoder, int8) as folder:
                flash, ram = sizes(folder, [*ARM, optimisation])
                rows, instructions, stack = emulated(folder, [*ARM, optimisation], samples)
            same = agreement_of(blueprint, rows, expected)
            print(
                f"{recipe} on {data}, {'8-bit' if int8 else 'float'}: flash {flash / 1e3:.0f} kB, RAM "
                f"{(ram + stack) / 1e3:.1f} kB, at most {instructions.max():,} instructions a decision (median "
                f"{np.median(instructions):,.0f}); of {same.rows} rows {same.same_commands:.2%} have the command of "
                f"Python with float weights, and values are within {same.largest_difference:.0e}"
            )


def sizes(folder: Path, compiler: list[str]) -> tuple[int, int]:
    """Of the decoder and one state, linked with all that they need of the C library."""
    (folder / "state.c").write_text('#include "decoder.h"\ndecoder_state state;\n')
    kept = "-Wl,--gc-sections,-e,decoder_push,-u,decoder_init,-u,state"
    sources = "decoder.c", "state.c"
    run(*compiler, "-nostartfiles", "--specs=nano.specs", kept, *sources, "-lm", "-o", "bare", folder=folder)
    code, initialised, zeroed = map(int, run("arm-none-eabi-size", "bare", folder=folder).splitlines()[1].split()[:3])
    return code + initialised, initialised + zeroed


def emulated(folder: Path, compiler: list[str], samples: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """The rows, the instructions for each after the first, which has a whole window to filter, and the most stack."""
    linking = ["--specs=rdimon.specs", "-Wl,--section-start=.vectors=0,--wrap=main,--wrap=decoder_push"]
    sources = HERE / "cortex_m4.c", replay_of("decoder"), "decoder.c"
    run(*compiler, *linking, "-I.", *sources, "-lm", "-o", "m4", folder=folder)
    (folder / "samples.csv").write_text(as_text(samples))
    run(*QEMU, "m4", folder=folder)
    (counted, known), _, *counts = np.loadtxt(folder / "counts.txt", dtype=int)
    if abs(counted / known - 1) > 1e-3:
        raise SystemExit(f"The emulator counted {counted} instructions in a loop of {known}.")
    instructions, stack = np.array(counts).T
    return np.loadtxt(folder / "rows.csv", delimiter=",", skiprows=1), instructions, stack.max()


def speed(python: str) -> None:
    """LibEMG gets a window of the same size that is already filtered and cut, and gives no strength."""
    for data in ("myo_readings", "3dc"):
        with temporary_folder() as folder:
            for recipe in (recipes := ("td_lda", "gesture", "control")):
                decoder, test = fitted(recipe, data, PEOPLE[data][0])
                joined_samples(blueprint := Blueprint(decoder, "C"), test).tofile(folder / "samples")
                with exported(decoder) as own:
                    sources = HERE / "timed.c", own / "decoder.c"
                    run(*find_compiler(), f"-I{own}", *sources, "-lm", "-o", recipe, folder=folder)
            rig = {"channels": blueprint.channels, "length": blueprint.frontend.length, "classes": len(decoder.outputs)}
            times_ms = defaultdict(list)
            for _ in range(ROUNDS):  # in turns, since a machine's speed varies; the quickest of each stands
                peer = run_libemg(python, "latency", *(f"--{key}={value}" for key, value in rig.items()))
                times_ms["LibEMG"].append(peer["median_ms"])
                for recipe in recipes:
                    times_ms[recipe].append(float(run(folder / recipe, "samples", folder=folder)))
        best_us = {name: 1e3 * min(each) for name, each in times_ms.items()}
        for name, own_us in best_us.items():
            print(f"{data} {name:8} {own_us:6.1f} us, {best_us['LibEMG'] / own_us:.1f} times LibEMG's pace")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    modes = parser.add_subparsers(required=True)
    for measure in (agreement, cortex, speed):
        modes.add_parser(measure.__name__).set_defaults(measure=measure)
    modes.choices["cortex"].add_argument("--optimisation", default="-O2", help="as in --optimisation=-Os")
    modes.choices["speed"].add_argument("python", help="of an environment with LibEMG")
    arguments = vars(parser.parse_args())
    arguments.pop("measure")(**arguments)


if __name__ == "__main__":
    main()
