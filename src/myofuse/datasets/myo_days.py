"""Eight gestures from the Myo armband on 30 days (github.com/Suguru55/Wearable_Sensor_Long-term_sEMG_Dataset)."""

from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import Recording
from myofuse.datasets.base import DATASETS
from myofuse.datasets.layout import choose_subjects, find_paths, present_files
from myofuse.datasets.myo_text import WRIST_GESTURES, read_emg

DAYS = 30
TRIALS = 4


@DATASETS.register("myo_days")
def load(root: Path | None, subjects: Sequence[str] | None) -> Iterator[Recording]:
    """One recording a gesture and trial, and a session a day. Motions 9 to 22 are not read."""
    found = find_paths("myo_days", root, "data/sub[0-9]*/day*", "sub[0-9]*/day*")
    people = {path.parent.name.removeprefix("sub"): path.parent for path in found}
    for subject in choose_subjects("myo_days", subjects, people):
        yield from _read_person(people[subject], subject)


def _read_person(folder: Path, subject: str) -> Iterator[Recording]:
    expected = {
        (day, trial, label): folder / f"day{day}" / f"D{day}M{motion}T{trial}.csv"
        for day, trial in product(range(1, DAYS + 1), range(1, TRIALS + 1))
        for motion, label in enumerate(WRIST_GESTURES, 1)
    }
    if not (present := present_files(folder, expected)):
        raise MyofuseError(f"{folder}: holds no recordings. Run `myofuse download myo_days` for a fresh copy.")
    for (day, trial, label), path in present.items():
        yield Recording(
            {"emg": read_emg("myo_days", path)},
            name=f"{folder.name}/{path.stem}",
            subject=subject,
            session=f"day{day}",
            repetition=trial,
            label=label,
            split="train" if day == 1 else "test",
        )
