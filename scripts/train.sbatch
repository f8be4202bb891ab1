#!/bin/bash
# One run over all the GPUs of a job, which saves and requeues itself before each time limit. With the environment active:
#   sbatch scripts/train.sbatch experiment=cascade data=manifest data.root=DIR run_dir=runs/cascade
# Options before the script's name replace those below, as in `sbatch --nodes=2 --partition=gpu ...`.
#SBATCH --job-name=myofuse
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# The node's own disk, where the site gives one.
export MYOFUSE_CACHE="${MYOFUSE_CACHE:-${SLURM_TMPDIR:-${TMPDIR:-/tmp}}/myofuse-$USER}"
# Some versions of srun do not take this from the job.
export SRUN_CPUS_PER_TASK="$SLURM_CPUS_PER_TASK"

# The devices and nodes follow the tasks that srun starts.
srun --kill-on-bad-exit myofuse train trainer=ddp "$@"
