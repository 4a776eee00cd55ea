#!/usr/bin/env bash
# Installs the project into .venv, and on Debian or Ubuntu the system packages that Qt needs.
# Usage: scripts/setup.sh EXTRAS [MORE SYSTEM PACKAGES...]
set -euo pipefail
cd "$(dirname "$0")/.."
extras=$1
shift

packages=(
    fonts-dejavu-core libdbus-1-3 libegl1 libfontconfig1 libgl1 libgl1-mesa-dri libglx-mesa0
    libglib2.0-0 libxcb-cursor0 libxcb-icccm4 libxcb-image0 libxcb-keysyms1 libxcb-randr0
    libxcb-render-util0 libxcb-shape0 libxcb-xinerama0 libxkbcommon-x11-0 "$@"
)
python=${PYTHON:-$(command -v python3.11 || command -v python3)}
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed.")'
"$python" -c 'import ensurepip' 2>/dev/null || packages+=(python3-venv)

if command -v apt-get >/dev/null; then
    # Some packages are installed under another name that provides this one.
    present=$(dpkg-query -W -f '${db:Status-Status} ${Package} ${Provides}\n' | grep '^installed' | tr -s ' ,' '\n')
    missing=()
    for package in "${packages[@]}"; do
        grep -qxF "$package" <<<"$present" || missing+=("$package")
    done
    if ((${#missing[@]})); then
        echo "Installing system packages: ${missing[*]}"
        apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq)
        ((EUID == 0)) || apt=(sudo "${apt[@]}")
        "${apt[@]}" update || echo "Some package lists could not be updated; trying the rest."
        "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >/dev/null
    fi
fi

IFS=, read -ra names <<<"$extras"
for name in "${names[@]}"; do
    cmp -s pyproject.toml ".venv/installed-$name" && continue
    echo "Installing the project into .venv"
    [[ -x .venv/bin/pip ]] || "$python" -m venv .venv
    .venv/bin/pip install --quiet --disable-pip-version-check -e ".[$extras]"
    for name in "${names[@]}"; do cp pyproject.toml ".venv/installed-$name"; done
done
