#!/usr/bin/env bash
# bash make_arm.sh FOLDER PYTHON
# Unpacks Debian's Python 3.11 for ARM into FOLDER, with the libraries that the kernels need in the
# versions that PYTHON has. It changes nothing outside FOLDER. Running it takes qemu-user-static.
set -euo pipefail
folder=$1 python=$2
[ -d "$folder/packages" ] && exit

mkdir -p "$folder"/apt/{lists/partial,archives/partial}
touch "$folder/apt/status"
apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures::=arm64 -o APT::Sandbox::User=root
    -o Dir::State::Lists="$folder/apt/lists" -o Dir::State::Status="$folder/apt/status"
    -o Dir::Cache="$folder/apt")
"${apt[@]}" update
"${apt[@]}" install -y --download-only --no-install-recommends python3.11 libstdc++6
for package in "$folder"/apt/archives/*.deb; do dpkg-deb -x "$package" "$folder"; done

"$python" -m pip install -q --target "$folder/packages" --only-binary :all: --python-version 3.11 \
    --platform manylinux_2_28_aarch64 --platform manylinux_2_27_aarch64 \
    --platform manylinux2014_aarch64 \
    $("$python" -m pip freeze | grep -iE '^(numba|llvmlite|numpy|scipy|mpmath|cloudpickle)==')
