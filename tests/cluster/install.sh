#!/usr/bin/env bash
# Installs the cluster components that tests/cluster runs. Needs Debian, root, micromamba and npm.
set -euo pipefail
cd "$(dirname "$0")/../.."
tools=$PWD/.venv/cluster

for program in apt-get micromamba npm; do
  command -v "$program" >/dev/null || { echo "make test-cluster needs $program on the PATH." >&2; exit 1; }
done

debian() {
  local packages=(iproute2 munge slurm-wlm gridengine-master gridengine-exec gridengine-client)
  dpkg -s "${packages[@]}" >/dev/null 2>&1 && return
  # The tests start their own daemons, so the packages must start none.
  if [ ! -e /usr/sbin/policy-rc.d ]; then
    printf '#!/bin/sh\nexit 101\n' >/usr/sbin/policy-rc.d
    chmod +x /usr/sbin/policy-rc.d
    trap 'rm /usr/sbin/policy-rc.d' EXIT
  fi
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${packages[@]}" >/dev/null
}

debian &
installing=($!)
[ -x "$tools/seaweed/bin/weed" ] || micromamba create -qy -p "$tools/seaweed" --override-channels -c conda-forge seaweedfs &
installing+=($!)
[ -d "$tools/node_modules" ] || npm install --silent --no-audit --no-fund --prefix "$tools" configurable-http-proxy@4 &
installing+=($!)
.venv/bin/python -m pip install --quiet --editable ".[cluster-tests]"
for process in "${installing[@]}"; do wait "$process"; done
