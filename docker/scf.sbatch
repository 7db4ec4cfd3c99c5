#!/bin/bash
# Usage: sbatch docker/scf.sbatch molecule.xyz --basis def2-tzvp --xc b3lyp --density-fit
# Add your cluster's --partition and --account. The result goes to otr-gpu-JOB.json.
#SBATCH --job-name=otr-gpu
#SBATCH --ntasks=1
#SBATCH --gpus=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=32G
#SBATCH --time=01:00:00
#SBATCH --signal=B:TERM@120
set -euo pipefail

image=${OTR_GPU_IMAGE:-otr-gpu.sif}
export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK
# In MB. PySCF treats its limit as a guide, so leave it some room.
memory=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * SLURM_CPUS_PER_TASK))}
if ((memory)); then
    export PYSCF_MAX_MEMORY=$((memory * 3 / 4))
fi

# With `--device gpu` a node without a usable GPU ends the job, where `auto` would use the CPU.
# By `exec`, the signal for the batch shell reaches the calculation.
exec apptainer run --nv "$image" scf "$@" --device gpu --output "otr-gpu-$SLURM_JOB_ID.json"
