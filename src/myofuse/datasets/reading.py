"""Calling the loader that a config's `data` block names."""

from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import replace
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


def people_in(data: DataSettings) -> list[str]:
    """Those who can be read one at a time, if that is known. A mistake in the settings shows here too."""
    first = None
    with (
        gathered() as notices,
        noting_subjects() as noted,
        skipping_bad_files(),
        closing(source_recordings(data)) as own,
    ):
        try:
            first = next(own, None)
        except MyofuseError:
            if not noted:
                raise
        notices.clear()
    return people_by(data, noted, first)


def people_by(data: DataSettings, noted: Sequence[str], first: Recording | None) -> list[str]:
    """Those whom its loader was `noted` to choose, if the `first` recording is of one of them, or else those asked for.

    The name `3dc` also stands for `3dc/1` and its like.
    """
    is_listed = first is None or any(f"{first.subject}/".startswith(f"{each}/") for each in noted)
    return list(dict.fromkeys(noted if is_listed else as_names(data.subjects) or []))
