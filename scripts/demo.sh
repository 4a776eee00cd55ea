#!/usr/bin/env bash
# Sets up what is missing, then runs the demo. Arguments go to `robust-deconv demo`.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
bash "$root/scripts/setup.sh" all
exec "$root/.venv/bin/robust-deconv" demo "$@"
