#!/usr/bin/env bash
# Sets up what is missing, then runs the tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/setup.sh all,test xvfb xauth fitsverify imagej psfex source-extractor
# Many tests start a process, and each would compile every library again. The workers fill the cores.
unset PYTHONDONTWRITEBYTECODE
export OPENBLAS_NUM_THREADS=1
exec .venv/bin/python -m pytest -n auto --maxprocesses 2 --dist loadfile "$@"
