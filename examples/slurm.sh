#!/bin/bash
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --time=04:00:00
#SBATCH --signal=TERM@120

# One process for each GPU. The output must be on a file system that all nodes share.
# SIGTERM, two minutes before the limit, makes the run save. Submit it again to resume.
srun rdmc run chaotic_return.toml -o chaotic_return.nc --distributed
