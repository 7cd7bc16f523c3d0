# SPDX-License-Identifier: MPL-2.0
# shellcheck shell=bash
# Shared functions that install missing dependencies. Source this file from the top of the checkout.

# shellcheck disable=SC2034 # The scripts that source this file use target_dir.
target_dir=$(realpath -m "${CARGO_TARGET_DIR:-target}")

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# Installs any missing Debian packages. On a system without apt-get, the function only prints the
# package names, and a later step fails if a package is missing.
need_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "This needs your system's equivalents of these Debian packages: $*" >&2
        return
    fi
    local package missing=()
    for package in "$@"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    if [ ${#missing[@]} -gt 0 ]; then
        echo "Installing ${missing[*]}"
        as_root apt-get update -qq
        as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
    fi
}

has_rust() {
    local found
    found=$(rustc --version 2>/dev/null | cut -d' ' -f2) && command -v cargo >/dev/null &&
        printf '%s\n' "$1" "$found" | sort -CV
}

need_build_tools() {
    need_packages build-essential pkg-config ca-certificates libgstreamer1.0-dev libgstreamer-plugins-base1.0-dev \
        gstreamer1.0-tools gstreamer1.0-plugins-base gstreamer1.0-plugins-good
    local least
    least=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
    # Debian 12's rustc is too old, but rustc-web, which Debian uses to build browsers, is new
    # enough.
    has_rust "$least" || command -v rustup >/dev/null || need_packages rustc-web cargo-web
    if ! has_rust "$least"; then
        echo "This needs Rust $least or later: with rustup, run 'rustup update'." >&2
        exit 1
    fi
}

# Sets $features to the Cargo arguments that enable libavcodec, if the FFmpeg libraries and libclang
# are installed. RTPPRO_LIBAV=0 disables libavcodec.
find_libav() {
    features=()
    if [ "${RTPPRO_LIBAV:-}" != 0 ] && has_libav; then
        features=(--features libav)
    fi
}

has_libav() {
    pkg-config --exists 'libavcodec >= 59' libavformat libavutil &&
        { [ -n "${LIBCLANG_PATH:-}" ] || /sbin/ldconfig -p | grep 'libclang[-.][0-9s]' >/dev/null; }
}

need_libav() {
    [ "${RTPPRO_LIBAV:-}" = 0 ] || has_libav || need_packages libavcodec-dev libavformat-dev libclang-dev
    find_libav
}

# Installs Python packages in a virtual environment, whose programs are in $target_dir/tools/bin.
need_python_tools() {
    need_packages python3-venv python3-dev
    [ -x "$target_dir/tools/bin/pip" ] || python3 -m venv "$target_dir/tools"
    "$target_dir/tools/bin/pip" install --quiet --disable-pip-version-check "$@"
}

# Installs conda-forge packages. The first argument is the installation prefix.
need_conda_packages() {
    local prefix=$1
    shift
    [ "$(cat "$prefix/installed" 2>/dev/null)" != "$*" ] || return 0
    if ! command -v micromamba >/dev/null; then
        echo "This needs micromamba, to install these conda-forge packages: $*" >&2
        exit 1
    fi
    rm -rf "$prefix"
    micromamba create --quiet --yes --prefix "$prefix" --override-channels -c conda-forge "$@"
    echo "$*" >"$prefix/installed"
}
