"""The checkpoint format: plain data and tensors only, so that opening one runs no code."""

import io
import json
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from myofuse._compat.checkpoints import upgraded
from myofuse.core.checks import Location, checked
from myofuse.core.errors import MyofuseError
from myofuse.core.files import atomic_path, packaged_folder
from myofuse.core.version import __version__
from myofuse.inference.pipeline import DecoderSpec, TrainingRecord

FORMAT_VERSION = 4  # _compat/checkpoints.py says how the earlier ones differ


def find_checkpoint(checkpoint: Path | str) -> Path:
    """The file meant by a path, a run folder, or the name of a packaged checkpoint."""
    path = checked(Location, checkpoint, "checkpoint").expanduser()
    packaged = {each.stem: each for each in packaged_folder("checkpoints").glob("*.ckpt")}
    by_name = packaged.get(str(checkpoint).removeprefix("checkpoints/").removesuffix(".ckpt"))
    for candidate in (path, path / "model.ckpt", by_name):
        if candidate and candidate.is_file():
            return candidate
    raise MyofuseError(
        f"{checkpoint}: there is no such checkpoint. Give a run's model.ckpt, or a packaged one: "
        f"{', '.join(sorted(packaged))}."
    )


def description(
    spec: DecoderSpec, provenance: Mapping[str, Any], record: TrainingRecord | None = None
) -> dict[str, Any]:
    """All that a checkpoint holds of a decoder beside its tensors."""
    content = {"spec": spec, "provenance": provenance, "record": (record or TrainingRecord()).as_config()}
    try:  # the round trip through JSON guarantees that nothing but plain data gets in
        return {"format_version": FORMAT_VERSION, "myofuse": __version__, **json.loads(json.dumps(content))}
    except TypeError as error:
        raise MyofuseError(
            f"A checkpoint holds plain data alone: {error}. Give blocks numbers, text and lists."
        ) from error


def write_checkpoint(
    path: Path,
    spec: DecoderSpec,
    state: Mapping[str, Tensor],
    provenance: Mapping[str, Any],
    record: TrainingRecord | None = None,
) -> None:
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in state.items()}
    save_tensors(path, {**description(spec, provenance, record), "state_dict": tensors})


def read_checkpoint(path: Path) -> dict[str, Any]:
    stored = load_tensors(path)
    version = stored.get("format_version")
    if not isinstance(version, int):
        raise MyofuseError(f"{path}: this is not a myofuse decoder. Use the model.ckpt of a finished run.")
    if version > FORMAT_VERSION:
        raise MyofuseError(
            f"{path}: it has checkpoint format version {version}, newer than the {FORMAT_VERSION} that myofuse "
            f"{__version__} reads. Upgrade myofuse."
        )
    if "pytorch-lightning_version" in stored:
        own = {name: tensor for name, tensor in stored["state_dict"].items() if name.startswith("decoder.")}
        stored["state_dict"] = {name.removeprefix("decoder."): tensor for name, tensor in own.items()}
    return stored


def save_tensors(path: Path, content: Mapping[str, Any]) -> None:
    # Through memory, because torch reports a full disk as an obscure RuntimeError.
    serialised = io.BytesIO()
    torch.save(content, serialised)
    with atomic_path(path) as partial:
        partial.write_bytes(serialised.getbuffer())


def load_tensors(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            # torch does not verify the checksums that it writes.
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError as error:
        raise MyofuseError(f"{path}: it cannot be read ({error.strerror}). Check its permissions.") from error
    except pickle.UnpicklingError as error:
        raise MyofuseError(
            f"{path}: it holds pickled objects, and so is not a myofuse checkpoint. Keep a module's hyperparameters "
            "and its callbacks' state to plain values and tensors."
        ) from error
    except Exception as error:
        raise MyofuseError(
            f"{path}: the file is cut off, damaged, or not a myofuse checkpoint. Copy it again, or train anew."
        ) from error
    return upgraded(stored) if isinstance(stored, dict) else {}
