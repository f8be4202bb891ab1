"""A training run: load, split, fit, score."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from myofuse.data.frame_table import FrameTable
from myofuse.data.splits import Partition
from myofuse.data.targets import output_names
from myofuse.decoder import Decoder
from myofuse.training.fit import FitSettings, ScaledExamples, fit_input_scaling, fit_target_scaling, is_classical
from myofuse.training.job import Job
from myofuse.training.loading import choose_modalities, load_recordings, partition_recordings, with_moved_probes
from myofuse.training.scoring import predictions_of, ranges_of, scores_of

log = logging.getLogger(__name__)


def train(settings: Mapping[str, Any]) -> Path:
    """Run a config such as `myofuse.cli.config.compose("train", [...])` gives, and return the run folder."""
    return Job(settings, f"{settings['experiment_name']}-{settings['data']['name']}").execute(_train)


def _train(job: Job) -> None:
    settings = job.settings
    data, model, fit = settings["data"], settings["model"], FitSettings.of(settings["fit"])
    recordings = load_recordings(data, job.cache.folder)
    modalities = choose_modalities(data, model["inputs"], recordings[0])
    partition = partition_recordings(
        recordings,
        data,
        modalities=modalities,
        by_label=model["task"] == "classification",
        validation_share=fit.validation_share,
        validate_on_first=fit.validate_on_first,
    )

    torch.manual_seed(settings["seed"])
    model = {**model, "inputs": {name: model["inputs"][name] for name in modalities}}
    example = next(each for each in [*partition.train, recordings[0]] if each.streams.keys() >= set(modalities))
    decoder = Decoder.for_data(model, example, output_names(model["task"], partition.train))
    decoder.provenance = {"experiment": settings["experiment_name"], "fit": settings["fit"]}
    if is_classical(decoder):  # it has no early stopping to hold anything back for
        partition = Partition([*partition.train, *partition.val], [], partition.test)
    fitted_on = [*partition.train, *partition.val]
    ranges = ranges_of(decoder, fitted_on)

    moved_probe = fit.moved_probe if "bmode" in modalities else None
    augmented = with_moved_probes(partition.train, moved_probe, data["crop"], settings["seed"])
    train_table, test_table = (FrameTable(decoder, side, job.cache) for side in (augmented, partition.test))
    val_table = FrameTable(decoder, partition.val, job.cache) if partition.val else None
    job.begin(partition)
    if job.is_main:
        counts = [0 if table is None else table.valid.sum() for table in (train_table, val_table, test_table)]
        log.info("Windows: %d to fit, %d to validate, %d to score. Writing to %s", *counts, job.folder.path)

    fit_input_scaling(train_table)
    fit_target_scaling(train_table)
    decoder.network.fit(ScaledExamples(train_table))
    descends = decoder.provenance["descends"] = not is_classical(decoder) and settings["trainer"]["max_epochs"] != 0
    history = job.descend(train_table, val_table, fit, settings["trainer"]) if descends else []
    if job.is_main:
        job.save(decoder, fitted_on)
        validation = {"validation": scores_of(predictions_of(val_table), decoder, ranges)} if val_table else {}
        job.finish(test_table, partition, ranges, history, **validation)
