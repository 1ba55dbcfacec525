#!/usr/bin/env bash
# Ray on a Slurm allocation. With dist-train on the PATH of every node:
#   sbatch infra/slurm.sh run jobs/an4_criteria.toml
#SBATCH --job-name=dist-train
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --no-kill
set -euo pipefail

RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
port=$((20000 + SLURM_JOB_ID % 10000))
cpus=$SLURM_CPUS_PER_TASK
head="${nodes[0]}:$port"
on() { srun --nodes=1 --ntasks=1 --cpus-per-task="$cpus" --nodelist="$1" "${@:2}"; }

on "${nodes[0]}" ray start --head --port="$port" --num-cpus="$cpus" --include-dashboard=false --block &
for _ in {1..60}; do
    ray health-check --address="$head" 2> /dev/null && break
    sleep 2
done
for node in "${nodes[@]:1}"; do
    on "$node" ray start --address="$head" --num-cpus="$cpus" --block &
done

# Slurm adds no nodes, so one that has not joined in five minutes will not. Train without it.
timeout 300 python -c '
import sys, time, ray
ray.init(address=sys.argv[1], logging_level="ERROR")
while sum(node["Alive"] for node in ray.nodes()) < int(sys.argv[2]):
    time.sleep(1)
' "$head" "${#nodes[@]}" || echo "warning: not all nodes have joined" >&2

# This script runs on the first node, with a worker for each CPU. Slurm ends Ray when it exits.
dist-train "$@" --address="$head"
