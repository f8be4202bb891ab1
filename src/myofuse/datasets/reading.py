"""Calling the loader that a config's `data` block names."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import Any

from myofuse.config.corpus import CORPUS, is_address
from myofuse.config.run import DataSettings
from myofuse.core.checks import as_names
from myofuse.core.errors import MyofuseError
from myofuse.core.notices import gathered
from myofuse.core.recording import Recording
from myofuse.datasets.base import DATASETS
from myofuse.datasets.layout import noting_subjects
from myofuse.datasets.skipping import skipping_bad_files


def source_recordings(data: DataSettings, *arguments: Any) -> Generator[Recording]:
    """As the dataset's loader gives them. It gets the `arguments` after its root and subjects."""
    if data.root is not None and data.name.startswith("simulated_"):
        raise MyofuseError(
            f"data.root={data.root} would be ignored, as data={data.name} is a simulator. For your own "
            "recordings add data=manifest."
        )
    if is_address(data.root) and data.name != CORPUS:
        raise MyofuseError(f"data.root={data.root} is an address, from which only data=corpus is read. Give a folder.")
    root = data.root if data.name == CORPUS else data.folder
    for recording in DATASETS.build({"name": data.name, **data.options}, root, as_names(data.subjects), *arguments):
        # Those of a corpus keep their source's name, and with it its protocol.
        yield recording if data.name == CORPUS else replace(recording, dataset=data.name)


def people_in(data: DataSettings) -> list[str] | None:
    """Those who can be read one at a time, if that is known. A mistake in the settings shows here too.

    A loader says whom it has by choosing among them. The name `3dc` also stands for `3dc/1` and its like.
    """
    with (
        gathered() as notices,
        noting_subjects() as subjects,
        skipping_bad_files(),
        closing(source_recordings(data)) as own,
    ):
        try:
            prefixes = (f"{each.subject}/" for each in islice(own, 1))
            is_listed = all(first.startswith(tuple(f"{each}/" for each in subjects)) for first in prefixes)
        except MyofuseError:
            if not subjects:
                raise
            is_listed = True
        notices.clear()
    return list(dict.fromkeys(subjects if is_listed else as_names(data.subjects) or [])) or None
