"""From split recordings to a decoder that is ready for gradient steps, with the frames that they will take."""

import logging
from collections import Counter
from collections.abc import Sequence
from typing import Any

import torch

from myofuse.config.recipe import FitSettings, Recipe
from myofuse.core.checks import Whole, checked
from myofuse.core.recording import Recording
from myofuse.data.cache import FeatureCache
from myofuse.data.closed_form import fit_closed_form
from myofuse.data.frame_table import FrameTable
from myofuse.data.leaks import refuse_leaks
from myofuse.data.moved_probe import with_moved_probes
from myofuse.data.provenance import note_training, software
from myofuse.data.splits import Partition
from myofuse.data.targets import output_names, ranges_of
from myofuse.inference.decoder import Decoder
from myofuse.inference.frontend import flat_channels
from myofuse.models.base import NETWORKS

log = logging.getLogger(__name__)


class TrainingData:
    """A new `decoder` with its scaling and closed-form part fitted on `train`, and the frames to validate on.

    It is built by a recipe, or copied from a parent. The copy's closed-form part is kept unless `refit`, and its other
    weights unless `fresh`.
    """

    def __init__(
        self,
        partition: Partition,
        origin: Recipe | Decoder,
        seed: int = 0,
        cache: FeatureCache | None = None,
        *,
        refit: bool = False,
        fresh: bool = False,
        device: torch.device | str = "cpu",
    ) -> None:
        self.cache, seed = cache or FeatureCache(), checked(Whole, seed, "seed")
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            if isinstance(origin, Recipe):
                decoder = Decoder.for_data(origin, partition.train[0], output_names(origin.model.task, partition.train))
                training = _with_moved_probes(decoder, origin.fit, partition.train, seed)
            else:
                decoder = inherit(origin, partition.train, fresh)
                training = partition.train
            refuse_leaks(partition, decoder.frontends)
            if decoder.classical:  # it has no early stopping to hold anything back for
                training = [*training, *partition.val]
                partition = Partition([*partition.train, *partition.val], [], partition.test)
            self.decoder, self.partition = decoder, partition
            self.train = FrameTable(decoder, training, self.cache, device=device)
            self.val = FrameTable(decoder, partition.val, self.cache, device=device) if partition.val else None
            fit_closed_form(self.train, network=isinstance(origin, Recipe) or refit or decoder.classical)
        fitted_on = [*partition.train, *partition.val]
        decoder.provenance |= {**software(), "seed": seed, "target_ranges": ranges_of(decoder, fitted_on)}
        note_training(decoder, fitted_on)
        if "emg" in decoder.frontends:
            _warn_if_flat(fitted_on)
        self.cache.trim()


def inherit(parent: Decoder, labelled: Sequence[Recording] | None, fresh: bool = False) -> Decoder:
    """A copy of the parent, with a new head if the gestures differ, or with new weights throughout if `fresh`."""
    outputs = parent.outputs
    if parent.task == "classification" and labelled:
        classes = output_names(parent.task, labelled)
        outputs = outputs if set(classes) == set(outputs) else classes
    provenance = {key: value for key, value in parent.provenance.items() if not (fresh and key == "training_hashes")}
    provenance["parent"] = {"checkpoint": None, "dashboard_id": provenance.pop("dashboard_id", None)}
    spec = parent.spec.copy()
    spec["outputs"] = outputs
    if labelled and (network := parent.network.for_person(spec["network"])) != spec["network"]:
        # The parent took any unit, but this one is fitted in the person's.
        units = {name: str(labelled[0].streams[name].unit) for name in spec["inputs"] if name in labelled[0].streams}
        inputs: Any = {name: {**each, "unit": units.get(name, "")} for name, each in spec["inputs"].items()}
        spec["network"], spec["inputs"], provenance["descends"] = NETWORKS.complete(network), inputs, False
    decoder = Decoder(spec, provenance)
    if fresh or (parent.classical and labelled):
        return decoder
    state = parent.state_dict()
    if changed := spec != parent.spec:
        own = decoder.state_dict()
        state = {
            name: tensor
            for name, tensor in state.items()
            if name in own  # a baseline is not, and is fitted anew
            and "head" not in parent.network.parts.of(name)
            and (own[name].shape == tensor.shape or not own[name].numel())
        }
    decoder.load_state_dict(state, strict=False)
    if changed:
        decoder.count_as_untrained()
    return decoder


def _warn_if_flat(recordings: Sequence[Recording]) -> None:
    flat, example = Counter[str](), ""
    for recording in recordings:
        emg = recording.streams["emg"]
        if names := flat_channels(emg):
            flat.update(names)
            example = example or recording.name
    if flat:
        log.warning(
            "The emg channels %s are flat in %s%d of the %d training recordings, such as %s. Check their electrodes, "
            "or leave them out with a manifest's emg_channels.",
            *(", ".join(flat), "up to " * (len(set(flat.values())) > 1), max(flat.values()), len(recordings), example),
        )


def _with_moved_probes(decoder: Decoder, fit: FitSettings, training: list[Recording], seed: int) -> list[Recording]:
    if "bmode" not in decoder.frontends or fit.moved_probe is None:
        return training
    boxes = [stage["box"] for stage in decoder.frontends["bmode"].spec["stages"] if stage["name"] == "crop"]
    return with_moved_probes(training, fit.moved_probe, boxes[0] if boxes else None, seed)
