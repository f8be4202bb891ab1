"""Whole runs, as the commands and studies make them: load, split, `fit` or `adapt`, score, and write a run folder."""

import json
import logging
import re
import time
from dataclasses import replace
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import Any

from myofuse._compat.revisions import as_begun
from myofuse.config.plain import Config, packaged
from myofuse.config.run import DataSettings, RunSettings, TrainRun, TransferRun, TransferSettings, typed_run
from myofuse.core.checks import as_names
from myofuse.core.errors import MyofuseError
from myofuse.core.plugins import CONFIG_DIRS, IMPORTS, listed
from myofuse.core.recording import MODALITIES, Recording
from myofuse.core.shell import command_line
from myofuse.data.calibration import calibration_share, duration_s
from myofuse.data.findings import findings_dropped
from myofuse.data.frame_table import FrameTable
from myofuse.data.loading import load_recordings, partition_recordings, read_recordings
from myofuse.data.pools import Pools
from myofuse.data.provenance import seen_in_training
from myofuse.data.screening import require_windows, screened, without_wild_samples
from myofuse.data.splits import Partition
from myofuse.evaluation.metrics import Scores
from myofuse.evaluation.scoring import StreamedSet, evaluate, predictions_of, scored_set, scores_of
from myofuse.inference.adapters import require_following, why_not_follow
from myofuse.inference.checkpoint import find_checkpoint
from myofuse.inference.decoder import Decoder
from myofuse.inference.framing import longest_window_s
from myofuse.inference.frontend import plan_frontend, require_window
from myofuse.io.text.clock_fitting import measured_like
from myofuse.runs.recorded_run import Progress, RecordedRun
from myofuse.runs.run_folder import read_config
from myofuse.training.fitting import fit, has_epochs, takes_steps
from myofuse.training.objectives import labels_needed
from myofuse.training.other_rig import on_rig_of
from myofuse.training.preparation import prepare

log = logging.getLogger(__name__)


def run_from_settings(settings: RunSettings | Config, progress: Progress | None = None) -> Path:
    """Do what `myofuse train` or `myofuse transfer` does with these settings, and return the run folder."""
    if isinstance(typed := _as_begun(settings), TransferRun):
        run, source = RecordedRun(typed, f"transfer-{typed.data.name}", progress), find_checkpoint(typed.checkpoint)
        if source.resolve().parent == run.folder.path.resolve():
            raise MyofuseError(f"{source}: run_dir is the folder of the source checkpoint. Choose another run_dir.")
        return run.execute(partial(_transfer, typed))
    assert isinstance(typed, TrainRun)
    return RecordedRun(typed, f"{typed.experiment_name}-{typed.data.name}", progress).execute(partial(_train, typed))


def scored_in(run_dir: Path) -> list[Recording]:
    """The test set of a run, read again from where its data were."""
    settings, decoder = typed_run(read_config(run_dir / "config.yaml")), Decoder.load(run_dir)
    with measured_like(each.rate_hz for each in decoder.frontends.values() if len(each.shape) == 1):
        recordings = list(read_recordings(settings.data))
    by_label = decoder.task_type.has_classes
    return partition_recordings(
        recordings, settings.data, modalities=decoder.frontends, by_label=by_label, validation_share=0.0
    ).test


def _as_begun(settings: RunSettings | Config) -> RunSettings:
    """A resumed run keeps the defaults that it began with, where a release has changed them since."""
    typed = typed_run(settings)
    if not typed.resume or not (stored := Path(str(typed.run_dir), "config.yaml").expanduser()).is_file():
        return typed
    asked = typed.as_config() if isinstance(settings, RunSettings) else settings
    try:
        begun = read_config(stored)
    except MyofuseError:  # the folder says so, if it holds any work
        return typed
    if (kept := as_begun(asked, begun)) != asked:
        log.info("%s began with an earlier recipe, and keeps it.", typed.run_dir)
    return typed_run(kept)


def _train(settings: TrainRun, run: RecordedRun) -> None:
    recordings = load_recordings(settings.data, run.cache, partial(_require_windows, settings))
    recipe = replace(settings.recipe, modalities=settings.recipe.modalities_of(recordings[0]), trainer=run.trainer)
    used = as_names(recipe.modalities) or []
    sensors = [name for name, each in recordings[0].streams.items() if len(each.samples.shape) == 2]
    unused = [name for name in sensors if name not in (*used, *MODALITIES, "targets")]
    if unused and not settings.data.modalities:
        log.info("Not used: %s. To fuse, add 'data.modalities=[%s]'.", ", ".join(unused), ",".join(used + unused))
    partition = partition_recordings(
        recordings,
        settings.data,
        modalities=used,
        by_label=recipe.model.task_type.has_classes,
        validation_share=recipe.fit.validation_share,
        validate_on_first=recipe.fit.validate_on_first,
    )
    device = run.placement.exact_device
    # All that the data can be wrong in shows here, before an earlier run in the folder is overwritten.
    data = prepare(partition, recipe, settings.seed, run.cache, device=device, may_stream=has_epochs(recipe.trainer))
    test = None
    if data.decoder.outputs:
        sound = screened(partition.test, used, data.decoder.task_type, to_score=True)
        test = scored_set(data.decoder, sound, run.cache, labels_needed(recipe.fit), device)
    if settings.follow:
        require_following(data.decoder, fitted_anew=True)
    run.begin(data.partition, takes_steps(data.decoder, recipe.trainer))
    if run.is_main:
        counts = map(_count_of_windows, (data.train.pools or data.train, data.val, test), repeat(data.decoder.step_s))
        log.info("Windows: %s to fit, %s to validate, %s to score. Writing to %s", *counts, run.folder.path)
        if data.train.pools:
            log.info("The scaling, and any closed form, are fitted on a sample of %d.", data.train.valid.sum())

    decoder = fit(data, recipe, seed=settings.seed, **run.watchers)
    if not run.is_main:
        return
    run.save(decoder)
    if test is None or not test.labelled:
        log.warning("Without labels or targets there are no scores.")
        return
    ranges, val = decoder.record.target_ranges, data.val
    validation = {"validation": scores_of(predictions_of(val), decoder, ranges)} if val and val.labelled else {}
    random_head = {"has_random_head": True} if decoder.record.has_random_head else {}
    run.finish(test, data.partition, ranges, decoder.history, **validation, **random_head)


def _count_of_windows(side: FrameTable | Pools | StreamedSet | None, step_s: float) -> str:
    if side is None or isinstance(side, FrameTable):
        return str(0 if side is None else side.valid.sum())
    return f"about {duration_s(side.recordings) / step_s:.0f}"


def _require_windows(settings: TrainRun, recording: Recording) -> None:
    """Unless a recording that is too short may go unused."""
    data, used = settings.data, as_names(settings.recipe.modalities)
    for name, own in settings.model.inputs.items() if not (data.reaction_s or data.train_repetitions) else ():
        if name in recording.streams and name in (used or [name]):
            stream = recording.streams[name]
            require_window(plan_frontend(stream, own), stream, f"{recording.name}: the {name} stream")


def _transfer(settings: TransferRun, run: RecordedRun) -> None:
    # Late, since it brings Lightning, which a closed-form fit does without.
    from myofuse.training.adapting import (
        UNLABELLED_STRATEGIES,
        adapt,
        adapts_by_steps,
        fits_anew,
        settled,
        transfer_fit,
    )

    parent = Decoder.load(settings.checkpoint)
    if settings.model:
        decision = settings.model["decision"] or [] if "decision" in settings.model else None  # null removes the rules
        parent = parent.changed(decision=decision, adapter=settings.model.get("adapter"))
    options = settled(settings.transfer, parent)
    fit_settings = transfer_fit(parent, options, settings.fit)  # a mistake in it must not cost an earlier run
    if settings.model.get("adapter") and fits_anew(parent, options.strategy):
        raise MyofuseError(f"transfer.strategy={options.strategy} has its own adapter. Leave out model.adapter.")
    if settings.follow and options.strategy != "new":
        require_following(parent, fitted_anew=options.strategy not in UNLABELLED_STRATEGIES)
    if set(as_names(settings.data.modalities) or parent.frontends) != set(parent.frontends):
        raise MyofuseError(
            f"data.modalities differs from the checkpoint's, {', '.join(parent.frontends)}. Leave it out."
        )
    with measured_like(each.rate_hz for each in parent.frontends.values() if len(each.shape) == 1):
        recordings = load_recordings(settings.data, run.cache)
    if options.strategy not in UNLABELLED_STRATEGIES:
        parent = on_rig_of(parent, recordings[0])
    by_label, has_truth = parent.task_type.has_classes, parent.task_type.has_truth
    whole = partition_recordings(
        recordings, settings.data, modalities=parent.frontends, by_label=by_label, validation_share=0.0
    )
    available = [*whole.train, *whole.val]
    calibration = calibration_share(available, options.fraction)
    window_s = longest_window_s(parent.frontends)
    if duration_s(calibration) < len(calibration) * window_s:
        remedy = "Raise it." if options.fraction < 1 else "Record longer repetitions."
        raise MyofuseError(f"transfer.fraction={options.fraction} leaves less than a window of a movement. {remedy}")
    seen, partition = seen_in_training(parent, recordings), Partition(calibration, [], whole.test)
    needs_labels = options.strategy not in UNLABELLED_STRATEGIES and labels_needed(fit_settings)
    # Likewise a mistake in the data.
    screen = partial(screened, modalities=parent.frontends, task_type=parent.task_type)
    sound, sound_test = (
        calibration if options.strategy == "none" else screen(calibration),
        screen(whole.test, to_score=True),
    )
    scored_set(parent, [*sound, *sound_test], run.cache, labelled=needs_labels)
    if needs_labels and parent.outputs:
        require_windows(FrameTable(parent, sound, run.cache, needs_labels))
    lineage = {"checkpoint": Path(settings.checkpoint).name, "dashboard_id": parent.provenance.get("dashboard_id")}
    run.begin(partition, adapts_by_steps(parent, options.strategy), parent, parent=lineage)
    if run.is_main:
        log.info("Adapting with '%s' on %.0f s of calibration data.", options.strategy, duration_s(calibration))

    def adapted(how: TransferSettings, trainer: Config, **watchers: Any) -> Decoder:
        usual_epochs = packaged("transfer")["trainer"]["max_epochs"]
        if fits_anew(parent, how.strategy) and trainer.get("max_epochs") == usual_epochs:
            trainer = {key: value for key, value in trainer.items() if key != "max_epochs"}  # the recipe has its own
        shared: Any = {"fit": settings.fit, "trainer": trainer, "seed": settings.seed, "cache": run.cache}
        return adapt(parent, calibration, how, **shared, **watchers)

    started_s = time.monotonic()
    decoder = adapted(options, run.trainer, **run.watchers)
    seconds = time.monotonic() - started_s
    scratch = replace(options, strategy="scratch")
    rival = adapted(scratch, {**run.trainer, "callbacks": None}) if options.compare_scratch else None
    if not run.is_main:
        return
    decoder.provenance["parent"] = lineage
    advice = {}
    if decoder.provenance["transfer"].get("check", {}).get("new_is_better"):
        advice["new_fit_command"] = _new_fit_command(settings)
    run.save(decoder, available if options.strategy != "none" else [])
    if options.strategy == "upsampling":
        _save_person(decoder, run.folder.person, settings.checkpoint)
    if not all(map(has_truth, whole.test)):
        log.warning("The test recordings have no labels or targets, so there are no scores.")
        return

    with_truth, _ = without_wild_samples(list(filter(has_truth, available)), [], decoder.task_type)
    ranges = decoder.ranges_in(with_truth or sound_test)
    shares_outputs = set(decoder.outputs) & set(parent.outputs) and not parent.record.has_random_head

    device = run.placement.exact_device

    def scores_by(other: Decoder) -> Scores:
        follow = settings.follow and why_not_follow(other) is None
        with findings_dropped():  # a parent may well be near chance on a new person
            return evaluate(
                other, sound_test, ranges=ranges, cache=run.cache, follow=follow, seed=settings.seed, device=device
            )

    summary = {
        "parent": str(settings.checkpoint),
        **decoder.provenance["transfer"],
        **advice,
        "fraction": options.fraction,
        "calibration_s": duration_s(calibration),
        "seconds": seconds,
        "before": scores_by(parent) if shares_outputs else None,
        **({"scratch": scores_by(rival)} if rival else {}),
        "seen_in_training": seen,
    }
    test = scored_set(decoder, sound_test, run.cache, device=device)
    run.finish(test, partition, ranges, decoder.history, transfer=summary)


def _save_person(decoder: Decoder, path: Path, body: Path | str) -> None:
    try:
        decoder.save(path, body=body)
    except MyofuseError as error:  # model.ckpt has all of it, so the run goes on
        log.warning("%s is left out. %s", path.name, error)


def _new_fit_command(settings: TransferRun) -> str:
    data, usual = settings.data.as_config(), DataSettings.named(settings.data.name).as_config()
    changed = {key: value for key, value in data.items() if value != usual.get(key) and key not in ("options", "root")}
    changed |= {f"options.{key}": value for key, value in data["options"].items() if value != usual["options"].get(key)}

    def text(value: object) -> str:
        return f"[{','.join(map(text, value))}]" if isinstance(value, list) else json.dumps(value, ensure_ascii=False)

    arguments = [f"checkpoint={settings.checkpoint}", f"data={settings.data.name}"]
    arguments += [f"data.root={data['root']}"] if data["root"] != usual.get("root") else []
    # Quotes only where a value needs them.
    arguments += [re.sub(r'"([\w./-]+)"', r"\1", f"data.{key}={text(value)}") for key, value in changed.items()]
    arguments += [f"transfer.fraction={settings.transfer.fraction}", "transfer.strategy=new"]
    arguments += [f"--import={each}" for each in listed(IMPORTS)]
    arguments += [f"--config-dir={each}" for each in listed(CONFIG_DIRS)]
    return command_line("myofuse", "transfer", *arguments)
