"""Writing a decoder as C, once a build of it agrees with Python."""

import logging
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from myofuse.core.checks import Location, checked
from myofuse.core.errors import MyofuseError
from myofuse.core.files import temporary_folder, write_text
from myofuse.core.recording import Recording, listed
from myofuse.evaluation.cued import cut_at_cues
from myofuse.evaluation.scoring import evaluate
from myofuse.exporting.blueprint import Blueprint
from myofuse.exporting.c.building import REMEDY, NoCompiler, build, find_compiler, replay
from myofuse.exporting.c.source import Cost, replay_of, source_of
from myofuse.exporting.proof import Agreement, Proof, quiet, require_room
from myofuse.inference.decoder import Decoder

log = logging.getLogger(__name__)

_OWN_HEADERS = ("math", "stdint", "stdio", "stdlib", "string")
_NOTABLE_LOSS, _FEW_SAME = 0.01, 0.95


class Rounding(NamedTuple):
    """What 8-bit weights change, on the recordings or, without any, on the test vectors.

    Attributes:
        agreement: Of the rows with those of the decoder as it was.
        scores: By name, such as `accuracy`, the score before and after. Empty without labels or targets.
    """

    agreement: Agreement
    scores: dict[str, tuple[float, float]]


@dataclass(frozen=True)
class CExport:
    """What `export_c` did.

    Attributes:
        files: The header, the source, and then those of the test.
        cost: Flash, RAM and operations.
        agreement: Of a build with Python, both with the same weights. `None` if there was no build.
        unchecked: Why there was none.
        rounding: With 8-bit weights, what they cost.
    """

    files: list[Path]
    cost: Cost
    agreement: Agreement | None
    unchecked: str
    rounding: Rounding | None


def export_c(
    decoder: Decoder | Path | str,
    folder: Path | str,
    *,
    name: str = "decoder",
    int8: bool = False,
    recordings: Iterable[Recording] | None = None,
) -> CExport:
    """Write a whole decoder of sEMG as a header and a source file in C99, with test vectors.

    Where there is a C compiler, it first builds the code and compares its rows with those of `Decoder.predict`.

    Args:
        decoder: Of the recipe `td_lda`, `gesture`, `control` or `motion`, or its checkpoint.
        folder: Gets the two files, and a folder of test vectors.
        name: Of the files, and the start of every name in them.
        int8: Store the weights in 8 bits each, which takes about a third of the flash.
        recordings: To compare on as well. With labels or targets, they show what `int8` costs in accuracy.

    Example:
        >>> export_c("myo_control", "firmware").cost.ram_bytes < 32_000
        True
    """
    folder, name, int8 = checked(Location, folder, "folder"), checked(str, name, "name"), checked(bool, int8, "int8")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise MyofuseError(f"'{name}' cannot be a name in C. Use letters, digits and _, and begin with a letter.")
    if name.lower() in _OWN_HEADERS:
        raise MyofuseError(f"{name}.h would hide a header of C's own. Choose another name.")
    require_room(folder, vectors := (folder / replay_of(name)).parent)
    decoder, recordings = Decoder.of(decoder), None if recordings is None else listed(recordings)
    blueprint = Blueprint(decoder, "C")
    texts, cost = source_of(blueprint, name, int8)
    proof, agreement, unchecked = Proof(blueprint, recordings), None, ""
    with temporary_folder() as scratch:
        for path, text in texts.items():
            write_text(scratch / path, text)
        try:
            agreement = proof.check(partial(replay, build(find_compiler(), scratch, name)), REMEDY)
        except NoCompiler as error:
            unchecked = str(error)
    rounding = None
    if int8:
        rounding = Rounding(
            proof.agreement_with(Blueprint(decoder, "C")), _scores(decoder, blueprint.decoder, recordings)
        )
        before, after = rounding.scores.get(decoder.task_type.headline, (0.0, 0.0))
        if before - after > _NOTABLE_LOSS or (not rounding.scores and rounding.agreement.same_commands < _FEW_SAME):
            log.warning("8-bit weights change this decoder's answers markedly. Keep float weights if they fit.")
    for path, text in texts.items():
        write_text(folder / path, text)
    return CExport(
        [*(folder / each for each in texts), *proof.write_vectors(vectors)], cost, agreement, unchecked, rounding
    )


def _scores(before: Decoder, after: Decoder, recordings: list[Recording] | None) -> dict[str, tuple[float, float]]:
    if before.task_type.has_classes:
        recordings = [piece for each in recordings or () for piece in cut_at_cues(each)]
    if not (known := [each for each in recordings or () if before.task_type.has_truth(each)]):
        return {}
    scores = [evaluate(before, known)]
    with quiet():  # it would warn of the same things
        scores.append(evaluate(after, known))
    names = [name for name in ("accuracy", "r", "nrmse") if all(each.get(name) is not None for each in scores)]
    return {name: (scores[0][name], scores[1][name]) for name in names}
