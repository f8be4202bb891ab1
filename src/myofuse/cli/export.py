"""`myofuse export`"""

import argparse
from collections.abc import Sequence
from pathlib import Path


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser("myofuse export", description="Write a neural decoder as ONNX.")
    parser.add_argument("checkpoint", help="a file, a run folder, or the name of a packaged checkpoint")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="gets model.onnx and model.json")
    options = parser.parse_args(arguments)

    from myofuse.exporting.onnx import export
    from myofuse.inference.decoder import Decoder

    difference = export(Decoder.load(options.checkpoint), options.out)
    print(f"Wrote {options.out / 'model.onnx'} and {options.out / 'model.json'}")
    print(f"onnxruntime matches torch within {difference:.1e} of the output's range.")
