#!/usr/bin/env bash
# Usage: sbatch scripts/slurm.sh deck.toml results.h5
# Two minutes before the time limit the run saves and stops, and the job queues itself again.
#SBATCH --job-name=iec
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=1G
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Load the site's MPI and the environment that holds iec here: see docs/cluster.md.

srun iec run "$1" -o "$2" --resume
status=$?
if [ "$status" -eq 4 ]; then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
