"""Five gestures from the Myo armband, after it was turned and after a second of training.

Campbell et al. 2024, doi:10.1186/s12984-024-01355-4.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path

from myofuse.core.errors import MyofuseError
from myofuse.core.recording import Recording, Split
from myofuse.datasets.base import DATASETS
from myofuse.datasets.layout import choose_subjects, find_paths, present_files
from myofuse.datasets.myo_text import read_emg
from myofuse.datasets.sources import how_to_get

# As the folders' metadata.json has them. The authors' library lists the last two the other way round.
GESTURES = ("fist", "open_hand", "rest", "extension", "flexion")
SESSIONS: Mapping[Split, str] = {"train": "training", "test": "trials"}

# Each side's folders in time order, and how many repetitions each holds.
Folders = Mapping[Split, Mapping[str, int]]
# A few people also have a trial_0, which is no part of the authors' protocol.
SHIFT: Folders = {"train": {"training": 5}, "test": {f"trial_{trial}": 2 for trial in range(1, 5)}}
MINIMAL: Folders = {"train": {"train": 1}, "test": {f"test/trial_{trial}": 2 if trial else 3 for trial in range(7)}}


@DATASETS.register("myo_shift")
def load_shift(root: Path | None, subjects: Sequence[str] | None) -> Iterator[Recording]:
    """One recording a gesture and repetition. The four trials with the band turned are one session."""
    yield from _read_people("myo_shift", root, subjects, "ElectrodeShift", SHIFT)


@DATASETS.register("myo_minimal")
def load_minimal(root: Path | None, subjects: Sequence[str] | None) -> Iterator[Recording]:
    """One recording a gesture and repetition. The seven trials are one session."""
    yield from _read_people("myo_minimal", root, subjects, "MinimalTrainingData", MINIMAL)


def _read_people(
    dataset: str, root: Path | None, subjects: Sequence[str] | None, top: str, folders: Folders
) -> Iterator[Recording]:
    (training,) = folders["train"]  # its name tells the two sets apart, should the root be the wrong one's
    found = find_paths(dataset, root, f"{top}/subject[0-9]*/{training}", f"subject[0-9]*/{training}")
    people = {path.parent.name.removeprefix("subject"): path.parent for path in found}
    for subject in choose_subjects(dataset, subjects, people):
        person = people[subject]
        if not (present := present_files(person, _expected_files(person, folders))):
            raise MyofuseError(f"{person}: holds no recordings. {how_to_get(dataset)} for a fresh copy.")
        for (split, repetition, label), path in present.items():
            yield Recording(
                {"emg": read_emg(dataset, path)},
                name=path.relative_to(person.parent).with_suffix("").as_posix(),
                subject=subject,
                session=SESSIONS[split],
                repetition=repetition,
                label=label,
                split=split,
            )


def _expected_files(person: Path, folders: Folders) -> dict[tuple[Split, int, str], Path]:
    """By side, repetition and label. Repetitions count on from one folder to the next."""
    expected = {}
    for split, counts in folders.items():
        rounds = [(folder, index) for folder, count in counts.items() for index in range(count)]
        for (repetition, (folder, index)), (number, label) in product(enumerate(rounds, 1), enumerate(GESTURES)):
            expected[split, repetition, label] = person / folder / f"R_{index}_C_{number}.csv"
    return expected
