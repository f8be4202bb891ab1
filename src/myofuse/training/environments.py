"""Telling Lightning how the processes of a run are started, which its own guess gets wrong in most SLURM jobs."""

import os

from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment, SLURMEnvironment

from myofuse.training.allocation import RANK_STARTER, Launch
from myofuse.training.placement import Placement


class _StartedTogether(LightningEnvironment):
    """Every process is a task of the launcher."""

    def __init__(self, launch: Launch) -> None:
        super().__init__()
        self._launch = launch

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        if "MASTER_ADDR" in os.environ or len(self._launch.tasks_by_node) == 1:
            return super().main_address
        nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ["SLURM_NODELIST"]
        return SLURMEnvironment.resolve_root_node_address(nodes)

    @property
    def main_port(self) -> int:
        return self._launch.port

    def local_rank(self) -> int:
        return self._launch.local_rank

    def node_rank(self) -> int:
        return self._launch.node_rank


def cluster_environment(placement: Placement) -> list[ClusterEnvironment]:
    """The plugin for a distributed Trainer, or none where Lightning knows best, as under torchrun or MPI."""
    if (launch := placement.launch).launcher:
        return [] if launch.launcher == "torchrun" else [_StartedTogether(launch)]
    if placement.nodes == 1 and placement.per_node > 1 and (start := RANK_STARTER.get()):
        start(placement.per_node)
    return [LightningEnvironment()] if "SLURM_NTASKS" in os.environ else []
