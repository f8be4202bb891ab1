"""What a training run and a transfer have in common: a folder, a dashboard, and the results at the end."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from myofuse.data.cache import FeatureCache
from myofuse.data.frame_table import FrameTable
from myofuse.data.splits import Partition
from myofuse.decoder import Decoder
from myofuse.decoder.readout import Postprocessing
from myofuse.files import write_csv, write_json
from myofuse.recording import Recording
from myofuse.training import provenance
from myofuse.training.dashboards import Dashboard
from myofuse.training.fit import FitSettings, History, check_trainer_keys, descend, is_main_process
from myofuse.training.run_folder import RunFolder
from myofuse.training.scoring import predictions_of, scores_of, write_examples

if TYPE_CHECKING:
    from lightning.pytorch import Callback

log = logging.getLogger(__name__)

METRICS_FORMAT_VERSION = 1


class Job:
    """One run in one folder. In a distributed run every process has a Job, and only the main one writes."""

    def __init__(self, settings: Mapping[str, Any], label: str) -> None:
        check_trainer_keys(settings["trainer"])
        self.settings = settings
        self.folder = RunFolder(settings, label)
        self.cache = FeatureCache(settings["cache"]["dir"], settings["cache"]["max_gb"])
        self.is_main = is_main_process(settings["trainer"])
        self.postprocessing = Postprocessing(**settings["postprocess"])
        self._dashboard = Dashboard(self.folder)
        self._started_s = time.monotonic()
        self._provenance: dict[str, Any] = {}

    def execute(self, work: Callable[["Job"], None]) -> Path:
        """Do the work unless it is already done, and return the run folder."""
        if not self.is_main:
            if not self.folder.finished:
                work(self)
            return self.folder.path
        with self.folder.claimed():
            try:
                if self.folder.finished:
                    log.info("%s is already finished.", self.folder.path)
                else:
                    work(self)
                if self.settings["report"] and self.folder.metrics.exists() and not self.folder.report.exists():
                    from myofuse.evaluation.report import write_report

                    write_report(self.folder.path)
                self.folder.end()
            finally:
                self._dashboard.close(failed=not self.folder.metrics.exists())
        return self.folder.path

    def begin(self, partition: Partition, **config: Any) -> None:
        """Call once the data have loaded; `config` adds to what the dashboard shows."""
        if not self.is_main:
            return
        self.cache.trim()
        hashes = provenance.data_hashes([*partition.train, *partition.val, *partition.test])
        self.folder.begin(hashes)
        self._provenance = {**provenance.software(), "seed": self.settings["seed"], "data_hashes": hashes}
        simulated = any(each.simulated for each in partition.test)
        self._dashboard.open({**self.settings, **config, "simulated": simulated, "provenance": self._provenance})

    def descend(
        self,
        train: FrameTable,
        val: FrameTable | None,
        fit: FitSettings,
        trainer: Mapping[str, Any],
        callbacks: Sequence["Callback"] = (),
    ) -> History:
        """Gradient descent that is logged, and that can be resumed."""
        if self.is_main and self.folder.resumable:
            log.info("Resuming from %s", self.folder.checkpoint)
        return descend(
            train,
            val,
            fit,
            trainer,
            seed=self.settings["seed"],
            callbacks=callbacks,
            checkpoint=self.folder.checkpoint,
            resume=self.folder.resumable,
            on_epoch=self._dashboard.log_epoch,
        )

    def save(self, decoder: Decoder, fitted_on: Sequence[Recording]) -> None:
        """Write the decoder, with what a later transfer needs to know of its past."""
        hashes = {each for recording in fitted_on for each in provenance.input_hashes(recording, decoder.frontends)}
        decoder.provenance |= {
            **{key: self._provenance[key] for key in ("versions", "git", "seed")},
            "data": self.settings["data"]["name"],
            "dashboard_id": self._dashboard.run_id,
            "training_hashes": sorted(hashes.union(decoder.provenance.get("training_hashes", []))),
        }
        decoder.save(self.folder.model)

    def finish(
        self,
        test: FrameTable,
        partition: Partition,
        ranges: Mapping[str, float] | None,
        history: History,
        **extra: Any,
    ) -> None:
        """Score the test set and write the results; `extra` goes into metrics.json."""
        decoder, predictions = test.decoder, predictions_of(test)
        scores = scores_of(predictions, decoder, ranges)
        if "transfer" in extra:
            extra["transfer"]["after"] = scores
        if self.postprocessing != Postprocessing():
            steadied = scores_of(predictions_of(test, self.postprocessing), decoder, ranges)
            extra["postprocessed"] = {"settings": self.settings["postprocess"], "scores": steadied}
        metrics = {
            "format_version": METRICS_FORMAT_VERSION,
            "task": decoder.task,
            "experiment": decoder.provenance.get("experiment"),
            "data": self.settings["data"]["name"],
            "simulated": any(each.simulated for each in partition.test),
            "scored_on": self.settings["data"]["score_on"],
            "outputs": decoder.outputs,
            "scores": scores,
            **({"target_ranges": ranges} if ranges else {}),
            **extra,
            "history": history,
            "parameters": sum(parameter.numel() for parameter in decoder.parameters()),
            "seconds": time.monotonic() - self._started_s,
            "split": partition.names(),
            "provenance": self._provenance,
        }
        write_csv(self.folder.predictions, predictions)
        write_examples(self.folder.examples, test, predictions.index.to_numpy())
        write_json(self.folder.metrics, metrics)
        self._dashboard.log_results(metrics)
