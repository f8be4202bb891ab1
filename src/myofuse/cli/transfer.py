"""`myofuse transfer`"""

from collections.abc import Sequence

from myofuse.cli.launch import launch

USAGE = """usage: myofuse transfer checkpoint=FILE|NAME data=NAME data.subjects=[S] [key=value ...]

Adapts a decoder to a new person, and scores it before and after.

  transfer.strategy=upsampling|freeze_downsampling|head|all|normalisation
  transfer.fraction=0.2  transfer.compare_scratch=true  data.root=DIR  run_dir=DIR
"""


def main(arguments: Sequence[str]) -> None:
    launch("transfer", arguments, USAGE, ["data", "trainer", "logger"])
