#!/usr/bin/env bash
# An example for Slurm, with one process per node. From the checkout, on a file system that the nodes share:
#   sbatch scripts/slurm.sbatch two-tank --cells 10000 --out out/large
# --mem=0 asks for all of each node's memory. For GPUs add --gpus-per-node: a process uses all those of its node.
# The processes talk without authentication, so use it on a cluster's private network only.
#SBATCH --job-name=jaxsl
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=01:00:00
set -euo pipefail

python=$(scripts/venv)
first_node=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)
export JAXSL_COORDINATOR=$first_node:29517 JAXSL_PROCESSES=$SLURM_NTASKS
srun bash -c 'JAXSL_PROCESS=$SLURM_PROCID exec "$@"' - "$python" -P -m jaxsl synth "$@" --distributed
