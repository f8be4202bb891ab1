"""`myofuse export`"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from myofuse.cli.decoding import add_reading, add_steadying, input_recordings, postprocessing
from myofuse.core.errors import MyofuseError

if TYPE_CHECKING:
    from myofuse.core.recording import Recording
    from myofuse.exporting.c.export import CExport
    from myofuse.exporting.proof import Agreement
    from myofuse.inference.decoder import Decoder

_FORMATS = (
    "onnx-whole: raw sEMG in and commands out, as one graph. c: the same in C99, for a microcontroller. "
    "Default: the features and the network alone, as ONNX"
)


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        "myofuse export", description="Write a decoder as ONNX or C, to run without Python."
    )
    parser.add_argument("checkpoint", help="a file, a run folder, or the name of a packaged checkpoint")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="gets the files")
    parser.add_argument("--format", choices=["onnx-whole", "c"], help=_FORMATS)
    parser.add_argument("--int8", action="store_true", help="for C: weights of 8 bits, in about a third of the flash")
    parser.add_argument("--name", help="for C: of the files and the functions; default: decoder")
    parser.add_argument(
        "--check-on",
        dest="input",
        type=Path,
        metavar="INPUT",
        help="compare with Python on a recording, a folder with a recordings.csv, or a run folder's test set",
    )
    add_reading(parser)
    add_steadying(parser, can_follow=False)
    options = parser.parse_args(arguments)
    if options.follow:
        raise MyofuseError("Following stays in Python. Follow there, then save live.snapshot() and export that.")
    if options.format != "c" and (options.int8 or options.name is not None):
        raise MyofuseError("--int8 and --name are for C. Add --format c.")

    from myofuse.config.run import Postprocessing
    from myofuse.inference.decoder import Decoder
    from myofuse.inference.rules import rules_of

    rules = rules_of(Postprocessing(**postprocessing(options)))
    if not options.format and (rules or options.input):
        raise MyofuseError("Decision rules and --check-on are for a whole decoder. Add --format onnx-whole or c.")
    decoder = Decoder.load(options.checkpoint)
    decoder = decoder.changed(decision=rules) if rules else decoder
    {None: _export_tick, "onnx-whole": _export_whole, "c": _export_c}[options.format](decoder, options)


def _export_tick(decoder: "Decoder", options: argparse.Namespace) -> None:
    from myofuse.exporting.onnx import export

    difference = export(decoder, options.out)
    print(f"Wrote {options.out / 'model.onnx'} and {options.out / 'model.json'}")
    print(f"onnxruntime matches torch within {difference:.1e} of the output's range.")


def _export_whole(decoder: "Decoder", options: argparse.Namespace) -> None:
    from myofuse.exporting.onnx_whole import OPSET, export_onnx_whole

    done = export_onnx_whole(decoder, options.out, recordings=_recordings(decoder, options))
    print(f"Wrote {done.files[0]} (opset {OPSET}), {done.files[1]}, and test vectors in {done.files[2].parent}")
    print(f"onnxruntime against Python, {_compared(done.agreement, decoder, options)}")


def _export_c(decoder: "Decoder", options: argparse.Namespace) -> None:
    from myofuse.exporting.c.export import export_c

    name, recordings = "decoder" if options.name is None else options.name, _recordings(decoder, options)
    done = export_c(decoder, options.out, name=name, int8=options.int8, recordings=recordings)
    print(f"Wrote {done.files[0]}, {done.files[1]}, and test vectors in {done.files[2].parent}")
    print(f"Flash: {done.cost.flash_bytes / 1000:.1f} kB of constants, and the code")
    print(f"RAM: {done.cost.ram_bytes / 1000:.1f} kB of state, and the stack")
    print(
        f"Operations: about {done.cost.operations:,} multiply-adds a decision, {1 / decoder.step_s:.3g} times a second"
    )
    if done.agreement:
        peer = "Python with the same weights" if options.int8 else "Python"
        print(f"A build against {peer}, {_compared(done.agreement, decoder, options)}")
    else:
        print(f"The code was NOT built or compared with Python: {done.unchecked}.")
    _print_rounding(done, decoder, options)


def _print_rounding(done: "CExport", decoder: "Decoder", options: argparse.Namespace) -> None:
    if done.rounding is None:
        return
    print(f"8-bit against float weights, {_compared(done.rounding.agreement, decoder, options)}")
    for name, (before, after) in done.rounding.scores.items():
        if name == "accuracy":
            print(f"Accuracy: {100 * before:.2f} % with float weights, {100 * after:.2f} % with 8 bits")
        else:
            print(f"{'NRMSE' if name == 'nrmse' else name}: {before:.4f} with float weights, {after:.4f} with 8 bits")
    if not done.rounding.scores:
        print("To see what 8 bits cost in accuracy, add --check-on with the run's folder or with labelled recordings.")


def _recordings(decoder: "Decoder", options: argparse.Namespace) -> "list[Recording] | None":
    if options.input is None:
        return None
    if (options.input / "config.yaml").is_file() and (options.input / "model.ckpt").is_file():
        from myofuse.runs.from_settings import scored_in

        return scored_in(options.input)
    return list(input_recordings(options, decoder))


def _compared(agreement: "Agreement", decoder: "Decoder", options: argparse.Namespace) -> str:
    where = f"in {agreement.rows:,} rows of {options.input or 'the test vectors'}"
    if not decoder.task_type.has_classes:
        return f"{where}: targets within {100 * agreement.largest_difference:.2g} % of their range."
    same = f"the same command in {100 * agreement.same_commands:.2f} %"
    return f"{where}: {same}, and probabilities within {agreement.largest_difference:.1g}."
