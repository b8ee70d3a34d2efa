# A one-node SGE, for run.sh. Its cell and spool are laid over the installed ones, which stay as they are.
export SGE_ROOT=/var/lib/gridengine SGE_CELL=default SGE_ND=1
common=$SGE_ROOT/$SGE_CELL/common
mkdir -p "$SGE_ROOT/$SGE_CELL" /var/run/gridengine
for folder in "$SGE_ROOT/$SGE_CELL" /var/spool/gridengine /var/run/gridengine; do mount -t tmpfs none "$folder"; done
mkdir -p "$common" /var/spool/gridengine/{spooldb,qmaster,execd}
sed 's/^admin_user.*/admin_user none/' /usr/share/gridengine/default-bootstrap >"$common/bootstrap"
echo head >"$common/act_qmaster"
/usr/share/gridengine/scripts/init_cluster "$SGE_ROOT" "$SGE_CELL" /var/spool/gridengine/spooldb root >"$state/sge.log" 2>&1
sge_qmaster >>"$state/sge.log" 2>&1 &
await qconf -sh

edited() { EDITOR="$state/edit" EDITS=$1 qconf "${@:2}" >>"$state/sge.log" 2>&1; }
printf '#!/bin/sh\nsleep 1; sed -i -E "$EDITS" "$1"\n' >"$state/edit"  # qconf goes by the file's time.
chmod +x "$state/edit"
qconf -as head >>"$state/sge.log" 2>&1
edited 's/^(min_[ug]id).*/\1 0/; s/^(load_report_time).*/\1 00:00:05/' -mconf
edited 's/^(schedule_interval).*/\1 0:0:2/' -msconf
edited 's/^(slots).*/\1 8/' -ap smp
edited 's/^(hostlist).*/\1 head/; s/^(load_thresholds).*/\1 NONE/; s/^(slots).*/\1 8/; s/^(pe_list).*/\1 smp/' -aq main
sge_execd >>"$state/sge.log" 2>&1 &
await sh -c 'qstat -f | grep "^main@head" | grep -qv -- -NA-'
