"""A transfer: adapt a decoder to a new person, and measure whether it helped."""

import logging
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from myofuse.data.calibration import calibration_share, duration_s
from myofuse.data.frame_table import FrameTable
from myofuse.data.splits import Partition
from myofuse.data.targets import output_names
from myofuse.decoder import Decoder
from myofuse.decoder.checkpoint import find_checkpoint
from myofuse.errors import MyofuseError, name_choices
from myofuse.recording import Recording
from myofuse.training.fit import (
    FitSettings,
    History,
    ScaledExamples,
    descend,
    fit_input_scaling,
    fit_target_scaling,
    is_classical,
)
from myofuse.training.freezing import STRATEGIES, Freeze
from myofuse.training.job import Job
from myofuse.training.loading import as_names, load_recordings, partition_recordings
from myofuse.training.provenance import input_hashes
from myofuse.training.scoring import predictions_of, ranges_of, scores_of

log = logging.getLogger(__name__)

# Baselines, so that a study can list them beside the strategies.
_BASELINES = ("none", "scratch")


def transfer(settings: Mapping[str, Any]) -> Path:
    """Run a config such as `myofuse.cli.config.compose("transfer", [...])` gives, and return the run folder."""
    job = Job(settings, f"transfer-{settings['data']['name']}")
    source = find_checkpoint(settings["checkpoint"])
    if source.resolve().parent == job.folder.path.resolve():
        raise MyofuseError(f"{source}: run_dir is the folder of the source checkpoint. Choose another run_dir.")
    return job.execute(_transfer)


def _transfer(job: Job) -> None:
    settings, data, options = job.settings, job.settings["data"], job.settings["transfer"]
    parent = Decoder.load(settings["checkpoint"])
    strategy = _choose_strategy(options["strategy"], parent)
    if not 0 < options["fraction"] <= 1:
        raise MyofuseError(f"transfer.fraction={options['fraction']} is out of range. Use a share above 0, up to 1.")
    if set(as_names(data["modalities"]) or parent.frontends) != set(parent.frontends):
        raise MyofuseError(
            f"data.modalities differs from the checkpoint's, {', '.join(parent.frontends)}. Leave it out."
        )
    fit = _fit_settings(parent, strategy, settings)
    recordings = load_recordings(data, job.cache.folder)
    whole = partition_recordings(
        recordings,
        data,
        modalities=parent.frontends,
        by_label=parent.task == "classification",
        validation_share=0.0,
    )
    available = [*whole.train, *whole.val]
    partition = Partition(calibration_share(available, options["fraction"]), [], whole.test)
    window_s = max(frontend.length / frontend.rate_hz for frontend in parent.frontends.values())
    if duration_s(partition.train) < len(partition.train) * window_s:
        raise MyofuseError(
            f"transfer.fraction={options['fraction']} leaves less than a window of a movement. Raise it."
        )
    seen = _warn_if_seen(parent, recordings)
    needs_labels = strategy not in ("normalisation", "none")

    torch.manual_seed(settings["seed"])
    decoder = _inherit(parent, partition.train if needs_labels else None, fresh=strategy == "scratch")
    scorable = needs_labels or all(_has_truth(parent, each) for each in partition.test)
    test = FrameTable(decoder, partition.test, job.cache, labelled=scorable)
    calibration = FrameTable(decoder, partition.train, job.cache, labelled=needs_labels)
    lineage = {"checkpoint": Path(settings["checkpoint"]).name, "dashboard_id": parent.provenance.get("dashboard_id")}
    decoder.provenance["parent"] = lineage
    job.begin(partition, parent=lineage)
    if job.is_main:
        log.info("Adapting with '%s' on %.0f s of calibration data.", strategy, duration_s(partition.train))
        if strategy == "all" and not _descends(parent) and options["fraction"] < 1:
            log.warning("This decoder is fitted anew, keeping no weights. transfer.fraction=1 uses all the data.")

    started_s = time.monotonic()
    history, trainable = _adapt(job, calibration, strategy, fit, new_head=decoder.outputs != parent.outputs)
    seconds = time.monotonic() - started_s
    rival = _from_scratch(job, parent, partition) if options["compare_scratch"] else None
    if not job.is_main:
        return
    job.save(decoder, available if strategy != "none" else [])
    if not scorable:
        log.warning("The test recordings have no labels or targets, so there are no scores.")
        return

    ranges = ranges_of(parent, [each for each in available if _has_truth(parent, each)] or partition.test)

    def scores(other: Decoder) -> dict[str, Any]:
        return scores_of(predictions_of(FrameTable(other, partition.test, job.cache)), other, ranges)

    summary = {
        "parent": str(settings["checkpoint"]),
        "strategy": strategy,
        "fraction": options["fraction"],
        "calibration_s": duration_s(partition.train),
        "trainable_parameters": trainable,
        "seconds": seconds,
        "before": scores(parent) if set(decoder.outputs) & set(parent.outputs) else None,
        **({"scratch": scores(rival)} if rival else {}),
        "seen_in_training": seen,
    }
    job.finish(test, partition, ranges, history, transfer=summary)


def _choose_strategy(strategy: str, parent: Decoder) -> str:
    known = ["auto", *STRATEGIES, *_BASELINES]
    if strategy not in known:
        raise MyofuseError(f"There is no transfer.strategy '{strategy}'. {name_choices(strategy, known)}")
    if strategy == "auto":
        staged = any("upsampling" in name.split(".") for name, _ in parent.named_parameters())
        return "upsampling" if staged else parent.network.default_strategy
    if strategy in ("upsampling", "head", "freeze_downsampling") and not Freeze(strategy).trainable_count(parent):
        raise MyofuseError(
            f"transfer.strategy={strategy} finds nothing to train in a '{parent.spec['network']['name']}' network. "
            "Use all, or leave the strategy out."
        )
    return strategy


def _fit_settings(parent: Decoder, strategy: str, settings: Mapping[str, Any]) -> FitSettings:
    """The parent's own recipe, for a fixed number of steps, at the strategy's multiple of its learning rate."""
    inherited, options = FitSettings.of(parent.provenance.get("fit", {})), settings["transfer"]
    adjusted = replace(
        inherited,
        steps_per_epoch=options["steps_per_epoch"],
        scale_each_subject=False,
        learning_rate=inherited.learning_rate * options["learning_rate_factor"].get(strategy, 1.0),
    )
    return FitSettings.of({**vars(adjusted), **settings["fit"]})


def _has_truth(decoder: Decoder, recording: Recording) -> bool:
    return recording.label is not None if decoder.task == "classification" else "targets" in recording.streams


def _warn_if_seen(parent: Decoder, recordings: list[Recording]) -> list[str]:
    known = set(parent.provenance.get("training_hashes", []))
    seen = [each.name for each in recordings if known.intersection(input_hashes(each, parent.frontends))]
    if seen:
        log.warning(
            "%d of these recordings (such as %s) were in the checkpoint's training data. This person is not new to "
            "it, so the scores say little about someone who is.",
            len(seen),
            seen[0],
        )
    return seen


def _inherit(parent: Decoder, labelled: list[Recording] | None, fresh: bool) -> Decoder:
    """A copy of the parent, with a new head if the gestures differ, or with new weights throughout if `fresh`."""
    outputs = parent.outputs
    if parent.task == "classification" and labelled:
        classes = output_names(parent.task, labelled)
        outputs = outputs if set(classes) == set(outputs) else classes
    provenance = {key: value for key, value in parent.provenance.items() if not (fresh and key == "training_hashes")}
    decoder = Decoder({**parent.spec, "outputs": outputs}, provenance)
    if fresh or (is_classical(parent) and labelled):
        return decoder
    state = parent.state_dict()
    if outputs != parent.outputs:
        own = decoder.state_dict()
        state = {
            name: tensor
            for name, tensor in state.items()
            if "head" not in name.split(".") and (own[name].shape == tensor.shape or not own[name].numel())
        }
    decoder.load_state_dict(state, strict=False)
    return decoder


def _adapt(job: Job, calibration: FrameTable, strategy: str, fit: FitSettings, new_head: bool) -> tuple[History, int]:
    """Returns the learning curve, and how many parameters were trained."""
    decoder = calibration.decoder
    if strategy == "none":
        return [], 0
    fit_input_scaling(calibration)
    if strategy == "normalisation":
        _refit_running_statistics(calibration)
        return [], 0
    fit_target_scaling(calibration)
    if strategy in ("all", "scratch"):
        decoder.network.fit(ScaledExamples(calibration))
        if not _descends(decoder):
            return [], Freeze("all").trainable_count(decoder)
    freeze = Freeze("all" if strategy == "scratch" else strategy, also_train=["head"] if new_head else [])
    return job.descend(calibration, None, fit, job.settings["trainer"], [freeze]), freeze.trainable_count(decoder)


def _descends(decoder: Decoder) -> bool:
    """Whether gradient steps followed the closed-form fit when the checkpoint was trained."""
    return decoder.provenance.get("descends", not is_classical(decoder))


def _refit_running_statistics(calibration: FrameTable) -> None:
    network = calibration.decoder.network.eval()
    layers = [module for module in network.modules() if isinstance(module, nn.modules.batchnorm._BatchNorm)]
    if not layers:
        return
    for layer in layers:
        layer.reset_running_stats()
        layer.momentum, layer.training = None, True
    # Batches mix the movements; statistics of one movement at a time would understate the variance.
    shuffled = np.random.default_rng(0).permutation(np.flatnonzero(calibration.valid))
    for rows in np.array_split(shuffled, max(1, len(shuffled) // 64)):
        with torch.no_grad():
            network.encode({name: each[None] for name, each in calibration.scaled(rows).items()})
    network.eval()


def _from_scratch(job: Job, parent: Decoder, partition: Partition) -> Decoder:
    torch.manual_seed(job.settings["seed"])
    decoder = _inherit(parent, partition.train, fresh=True)
    table = FrameTable(decoder, partition.train, job.cache)
    fit_input_scaling(table)
    fit_target_scaling(table)
    decoder.network.fit(ScaledExamples(table))
    if _descends(decoder):
        fit = _fit_settings(parent, "scratch", job.settings)
        descend(table, None, fit, job.settings["trainer"], seed=job.settings["seed"])
    return decoder
