#!/usr/bin/env bash
# Starts S3, SLURM and SGE, and runs tests/cluster beside them. Arguments go to pytest. Needs root, and install.sh.
# All of it lives in namespaces of its own, so no server can be reached from outside, and none outlasts the run.
set -euo pipefail
cd "$(dirname "$0")/../.."
if [ "$$" != 1 ]; then
  exec unshare --net --mount --uts --pid --fork --mount-proc --kill-child tests/cluster/run.sh "$@"
fi

state=$(mktemp -d)
chmod 755 "$state"
mount -t tmpfs none "$state"
trap 'umount --lazy "$state"; rmdir "$state"' EXIT
export PATH=$PWD/.venv/bin:$PWD/.venv/cluster/node_modules/.bin:$PATH ECOGSCALE_TEST_HEAD=10.77.0.1
unset PYTHONDONTWRITEBYTECODE http_proxy https_proxy HTTP_PROXY HTTPS_PROXY

await() {
  for _ in $(seq 120); do "$@" >/dev/null 2>&1 && return || sleep 0.5; done
  echo "A component did not start: $*" >&2
  tail "$state"/*.log >&2
  exit 1
}

hostname head
printf '127.0.0.1 localhost\n%s head\n' "$ECOGSCALE_TEST_HEAD" >"$state/hosts"
mount --bind "$state/hosts" /etc/hosts
ip link set lo up
ip link add hosts type bridge
ip address add "$ECOGSCALE_TEST_HEAD/16" dev hosts
ip link set hosts up

export AWS_ENDPOINT_URL=http://127.0.0.1:8333 AWS_EC2_METADATA_DISABLED=true
export AWS_ACCESS_KEY_ID=dummy AWS_SECRET_ACCESS_KEY=dummy AWS_DEFAULT_REGION=us-east-1
mkdir "$state/s3"
.venv/cluster/seaweed/bin/weed server -dir="$state/s3" -ip=127.0.0.1 -ip.bind=127.0.0.1 -s3 -s3.ip.bind=127.0.0.1 \
  -master.telemetry=false -master.volumeSizeLimitMB=256 -volume.max=30 >"$state/s3.log" 2>&1 &
. tests/cluster/slurm.sh
. tests/cluster/sge.sh
await python -c 'import boto3; s3 = boto3.client("s3"); s3.list_buckets()["Buckets"] or s3.create_bucket(Bucket="lab")
s3.put_object(Bucket="lab", Key="ready")'

if [ $# = 0 ]; then set -- tests/cluster --numprocesses 3 --dist worksteal; fi
pytest --basetemp "$state/tests" "$@"
