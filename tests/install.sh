# shellcheck shell=bash
# Installs outside programs for the scripts that source this from the project's root.

target=$(realpath -m "${CARGO_TARGET_DIR:-target}")

as_root() {
    if [[ $EUID -eq 0 ]]; then "$@"; else sudo "$@"; fi
}

# Takes PROGRAM:PACKAGE pairs, and installs the package of each program that is not on PATH.
install_debian() {
    local pair packages=()
    for pair in "$@"; do
        command -v "${pair%%:*}" >/dev/null || packages+=("${pair#*:}")
    done
    [[ ${#packages[@]} -gt 0 ]] || return 0
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${packages[@]}"
}

# Takes a program and its package, and puts it on PATH without installing the package, which would start a server.
unpack_debian() {
    PATH=$PATH:$target/unpacked/usr/bin
    ! command -v "$1" >/dev/null || return 0
    mkdir -p "$target/unpacked"
    apt-cache show "$2" &>/dev/null || as_root apt-get update -qq
    (cd "$target/unpacked" && apt-get download -qq "$2" && dpkg-deb --extract "$2"_*.deb .)
}

# Takes a name and a requirements file, and leaves the path of a virtual environment in $venv.
install_python() {
    venv="$target/venv/$1"
    [[ -x $venv/bin/pip ]] || python3 -m venv "$venv"
    "$venv/bin/pip" install --quiet --requirement "$2"
}
