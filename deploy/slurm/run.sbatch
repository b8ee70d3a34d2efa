#!/usr/bin/env bash
#SBATCH --job-name=ecogscale-run
#SBATCH --cpus-per-task=1
#SBATCH --mem=8G
#SBATCH --time=12:00:00
#SBATCH --output=ecogscale-%j.log
set -euo pipefail
umask 077
exec ecogscale run "$1"
