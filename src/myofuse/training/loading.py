"""From the `data` block of a config to split recordings."""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from myofuse.data.splits import Partition, refuse_leaks, split_recordings
from myofuse.data.spool import spool_recordings
from myofuse.datasets.base import DATASETS
from myofuse.errors import MyofuseError
from myofuse.recording import Recording

log = logging.getLogger(__name__)

# What `score_on=val` holds out for a recipe that otherwise fits on everything.
_STAND_IN_SHARE = 0.25


def as_names(value: Any) -> list[str] | None:
    """A config value that may be one name or a list of them."""
    return None if value is None else [str(each) for each in (value if isinstance(value, list) else [value])]


def data_root(data: Mapping[str, Any]) -> Path | None:
    if data["root"] is not None:
        return Path(str(data["root"])).expanduser()
    return Path(shared) / data["name"] if (shared := os.environ.get("MYOFUSE_DATA")) else None


def load_recordings(data: Mapping[str, Any], scratch: Path) -> list[Recording]:
    """The dataset's recordings, memory-mapped from a file in `scratch`."""
    if data["root"] is not None and data["name"].startswith("simulated_"):
        raise MyofuseError(
            f"data.root={data['root']} would be ignored, as data={data['name']} is a simulator. For your own "
            "recordings add data=manifest."
        )
    loaded = DATASETS.build({"name": data["name"], **data["options"]}, data_root(data), as_names(data["subjects"]))
    if not (recordings := spool_recordings(loaded, scratch)):
        raise MyofuseError(f"data={data['name']} gave no recordings. Check data.root and data.subjects.")
    return recordings


def choose_modalities(data: Mapping[str, Any], usable: Iterable[str], example: Recording) -> list[str]:
    """`data.modalities`, or else all that both the model and the data have, in the model's order."""
    usable, wanted = list(usable), as_names(data["modalities"])
    for name in wanted or []:
        if name not in usable:
            raise MyofuseError(f"data.modalities: this model cannot use '{name}'. It takes {', '.join(usable)}.")
    chosen = [name for name in usable if name in (wanted or example.streams)]
    if missing := [name for name in chosen or usable if name not in example.streams]:
        raise MyofuseError(
            f"The model needs the modality {' or '.join(missing)}, but data={data['name']} has only "
            f"{', '.join(example.streams)}. Choose other data.modalities or another experiment."
        )
    return chosen


def partition_recordings(
    recordings: Sequence[Recording],
    data: Mapping[str, Any],
    *,
    modalities: Iterable[str],
    by_label: bool,
    validation_share: float,
    validate_on_first: bool = False,
) -> Partition:
    """The split that the config asks for. With `score_on=val`, validation stands in for the untouched test set."""
    if data["fold"] and data["split"] == "protocol":
        raise MyofuseError(f"data.fold={data['fold']} needs folds. Add data.split=repetitions, sessions or subjects.")
    if by_label and data["options"].get("include_rest"):
        log.warning("Each movement's label also covers the rest after it. Add data.options.include_rest=false.")
    partition = split_recordings(
        recordings,
        by_label=by_label,
        scheme=data["split"],
        fold=data["fold"],
        folds=data["folds"],
        fold_seed=data["fold_seed"],
        train_repetitions=data["train_repetitions"],
        validation_share=validation_share or (_STAND_IN_SHARE if data["score_on"] == "val" else 0.0),
        # What stands in for a test set must come after the training data, as a test does.
        validate_on_first=validate_on_first and data["score_on"] == "test",
    )
    refuse_leaks(partition, modalities)
    if data["score_on"] == "val" and partition.val:
        partition = Partition(partition.train, [], partition.val)
    elif data["score_on"] != "test":
        raise MyofuseError(
            f"data.score_on={data['score_on']} has nothing to score. Use test, or val with at least two "
            "training repetitions."
        )
    if shift := data["test_video_shift"]:
        from myofuse.data.moved_probe import move_probe

        if len(shift) != 2:
            raise MyofuseError(f"data.test_video_shift={shift} is not a shift. Give [rows, columns].")
        moved = [move_probe(each, shift[0], shift[1], box=data["crop"]) for each in partition.test]
        partition = replace(partition, test=moved)
    return partition


def with_moved_probes(
    recordings: Sequence[Recording], settings: Mapping[str, Any] | None, box: Sequence[int] | None, seed: int
) -> list[Recording]:
    """The training recordings, and copies of those with video as if the probe had moved."""
    if not settings:
        return list(recordings)
    from myofuse.data.moved_probe import moved_copies

    filmed = [each for each in recordings if "bmode" in each.streams]
    copies = [moved_copies(each, seed * len(filmed) + index, box=box, **settings) for index, each in enumerate(filmed)]
    return [*recordings, *(copy for own in copies for copy in own)]
