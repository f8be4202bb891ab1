"""`myofuse train`"""

from collections.abc import Sequence

from myofuse.cli.launch import launch

USAGE = """usage: myofuse train experiment=NAME data=NAME [key=value ...]

Fits one decoder on the dataset's own protocol, and scores it.

  data.root=DIR  data.subjects=[1,2]  data.modalities=[emg]  data.train_repetitions=K
  seed=N  run_dir=DIR  resume=true  overwrite=true  trainer.max_epochs=N
  model.network=NAME  model.decision=NAME  model.adapter=NAME  fit.objective=NAME  fit.optimizer=NAME
"""


def main(arguments: Sequence[str]) -> None:
    launch("train", arguments, USAGE, ["experiment", "data", "trainer", "logger"])
