"""`myofuse transfer`"""

import re
from collections.abc import Sequence

from myofuse.cli.launch import launch
from myofuse.config.plain import key_of
from myofuse.core.errors import MyofuseError

USAGE = """usage: myofuse transfer checkpoint=FILE|NAME data=NAME data.subjects=[S] [key=value ...]

Adapts a decoder to a new person, keeps it as it is where that is better on held-out
calibration data, and scores it before and after.

  transfer.strategy=upsampling|freeze_downsampling|head|all|normalisation|new
  transfer.fraction=SHARE  transfer.compare_scratch=true  data.root=DIR  run_dir=DIR
  fit.objective=NAME  fit.optimizer=NAME  fit.schedule=NAME  model.decision=NAME  model.adapter=NAME
"""
_FIXED_BY_CHECKPOINT = ("experiment", "model", "data.window_s", "data.step_s", "data.highpass_hz", "data.crop")


def main(arguments: Sequence[str]) -> None:
    for key in map(key_of, arguments):
        if key in _FIXED_BY_CHECKPOINT or re.match(r"model\.(?!(decision|adapter)\b)", key):
            raise MyofuseError(f"{key} is fixed by the checkpoint. Leave it out, or train a new decoder with it.")
    launch("transfer", arguments, USAGE, ["data", "trainer", "logger"])
