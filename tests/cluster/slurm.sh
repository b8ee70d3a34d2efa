# A one-node SLURM, for run.sh.
export SLURM_CONF=$state/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=head($ECOGSCALE_TEST_HEAD)
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/controller.pid
SlurmdPidFile=$state/node.pid
SlurmdParameters=config_overrides
ProctrackType=proctrack/pgid
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0
NodeName=head NodeAddr=$ECOGSCALE_TEST_HEAD CPUs=8 RealMemory=64000
PartitionName=main Nodes=ALL Default=YES
PartitionName=closed Nodes=ALL State=DOWN
CONF
mungekey --keyfile "$state/munge.key"
munged --foreground --force --key-file "$state/munge.key" --socket "$state/munge.socket" \
  --pid-file "$state/munge.pid" --seed-file "$state/munge.seed" 2>"$state/munge.log" &
await munge --no-input --socket "$state/munge.socket"
slurmctld -D 2>"$state/controller.log" &
slurmd -D 2>"$state/node.log" &
await sh -c '[ "$(sinfo -hp main -o %T)" = idle ]'
