"""The catalogue of datasets.

A loader is `load(root, subjects, **options)`. It yields one whole repetition or trial at a time, with a name that is
unique in the dataset and with `split` set by the dataset's own protocol. `subjects=None` means everyone.
"""

from collections.abc import Iterator

from myofuse.core.checks import Names, as_names, checked
from myofuse.core.recording import Recording
from myofuse.core.registry import Registry

DATASETS: Registry[Iterator[Recording]] = Registry("dataset", "myofuse.datasets", prefix="data.options.")


def named_subjects(subjects: object) -> list[str] | None:
    """Each once, as text. One may be given without a list."""
    names = as_names(checked(Names | None, subjects, "data.subjects"))
    return None if names is None else list(dict.fromkeys(names))
