"""What a corpus says of itself, read without Zarr, since composing a config needs its source's protocol."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from myofuse.config.plain import Config
from myofuse.core.errors import MyofuseError

CORPUS = "corpus"  # the dataset's name
FORMAT_VERSION = 1
# The `data` settings that a corpus keeps of its source, as defaults for training.
PROTOCOL_KEYS = ("window_s", "step_s", "highpass_hz", "crop", "untaught", "ignore_labels", "reaction_s")


def is_address(root: object) -> bool:
    """Whether it is such as s3://bucket/corpus, and no folder."""
    return isinstance(root, str) and "://" in root


def is_zarr(folder: Path) -> bool:
    return (folder / "zarr.json").is_file()


def address_of(root: Path | str) -> str:
    return str(root).rstrip("/") if is_address(root) else str(Path(root).expanduser().absolute())


def read_header(root: Path | str | None) -> Config:
    """The attributes of its top group. `parts` is `None` until it has been prepared to the end."""
    if root is None:
        raise MyofuseError("data=corpus needs data.root=CORPUS, the folder or address that `myofuse prepare` wrote.")
    (header,) = read_attributes(root, [""])
    if not (isinstance(version := header.get("myofuse_corpus"), int) and {"source", "protocol", "parts"} <= {*header}):
        raise MyofuseError(f"{root}: is a Zarr group, but no corpus. Make one with `myofuse prepare`.")
    if version > FORMAT_VERSION:
        raise MyofuseError(f"{root}: has format {version}, from a newer release. Upgrade myofuse.")
    return header


def read_attributes(root: Path | str, groups: Sequence[str]) -> list[Config]:
    """Those of some groups within it. A server is asked for all at once."""
    from fsspec.core import url_to_fs

    try:
        system, path = url_to_fs(address_of(root))
    except (ImportError, ValueError) as error:
        raise MyofuseError(f"{root}: this kind of address cannot be opened. {error}") from error
    names, found = [f"{group}/zarr.json".lstrip("/") for group in groups], []
    try:
        contents: Any = system.cat_ranges([f"{path}/{name}" for name in names], None, None, on_error="return")
    except Exception as error:  # each file system has errors of its own
        contents = [error] * len(names)
    for name, content in zip(names, contents, strict=True):
        try:
            if isinstance(content, Exception):
                raise OSError("it is missing" if isinstance(content, FileNotFoundError) else content)
            found.append(dict(json.loads(content)["attributes"]))
        except (OSError, ValueError, LookupError, TypeError) as error:
            raise MyofuseError(
                f"{root}: its {name} cannot be read ({error}). Check that data.root is a whole copy of what "
                "`myofuse prepare` wrote. A folder of recordings takes data=manifest."
            ) from error
    return found
