#!/usr/bin/env bash
# Runs a command beside a throwaway one-node SLURM on loopback. Needs root, and Debian's slurm-wlm and munge.
set -euo pipefail
state=$(mktemp -d)
chmod 755 "$state"
trap 'kill $(jobs -p); wait; rm -r "$state"' EXIT
export SLURM_CONF=$state/slurm.conf ECOGSCALE_TEST_SLURM=1
cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=$(hostname -s)(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/controller.pid
SlurmdPidFile=$state/node.pid
SlurmdParameters=config_overrides
ProctrackType=proctrack/pgid
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=main Nodes=ALL Default=YES
CONF
mungekey --keyfile "$state/munge.key"
munged --foreground --force --key-file "$state/munge.key" --socket "$state/munge.socket" \
  --pid-file "$state/munge.pid" --seed-file "$state/munge.seed" 2>"$state/munge.log" &
sleep 1
slurmctld -D 2>"$state/controller.log" &
slurmd -D 2>"$state/node.log" &
for _ in $(seq 30); do [ "$(sinfo -ho %T 2>/dev/null)" = idle ] && break || sleep 1; done
[ "$(sinfo -ho %T)" = idle ] || { tail "$state"/*.log; exit 1; }
"$@"
