#!/usr/bin/env bash
# Usage, from the repository's root: install-kernel.sh ENVIRONMENT [JUPYTER_PREFIX]
set -euo pipefail
python3 -m venv "$1"
"$1/bin/pip" install --quiet ".[excel,formats,gateway,notebook,s3,sources]" ipykernel
"$1/bin/python" -m ipykernel install --prefix "${2:-/usr/local}" --name ecogscale --display-name ecogscale
