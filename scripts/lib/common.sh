# shellcheck shell=bash
# The shell scripts source this file for their shared paths and functions.

repo=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
export NARFS_DEV=${NARFS_DEV:-${XDG_CACHE_HOME:-$HOME/.cache}/narfs-dev}
# sshd and nginx are in sbin, which Debian leaves off a user's PATH.
export PATH=$PATH:/usr/sbin:/sbin

die() {
  echo "${0##*/}: $*" >&2
  exit 1
}

step() {
  printf '\n== %s\n' "$*"
}

# This function builds the release binary and prints its path.
build_narfs() {
  (cd "$repo" && cargo build --release --locked --bin narfs >&2 &&
    realpath "${CARGO_TARGET_DIR:-target}/release/narfs")
}

# This function does the same for the static binary.
build_static() {
  local host
  host=$(rustc --print host-tuple)
  # Naming the target keeps the flag from the procedural macros, which cannot be static.
  (cd "$repo" && RUSTFLAGS="${RUSTFLAGS:-} -C target-feature=+crt-static" \
    cargo build --release --locked --bin narfs --target "$host" >&2 &&
    realpath "${CARGO_TARGET_DIR:-target}/$host/release/narfs")
}

# This function makes a mutant: it puts $3 in front of the condition $2 in the file $1.
override() {
  local text
  text=$(cat "$1")
  [[ $text == *"$2"* ]] || die "$1 no longer has '$2'; bring this script up to date"
  printf '%s\n' "${text/"$2"/"$3 $2"}" >"$1"
}

# This function unpacks the Debian packages in the folder $1 as a root filesystem in $2, and removes $1.
unpack_debs() {
  local name deb
  # Some packages of bookworm still have files outside /usr.
  for name in bin sbin lib lib64; do
    mkdir -p "$2/usr/$name"
    ln -s "usr/$name" "$2/$name"
  done
  for deb in "$1"/*.deb; do
    dpkg-deb --fsys-tarfile "$deb" | tar -x --keep-directory-symlink -C "$2"
  done
  rm -rf "$1"
}
