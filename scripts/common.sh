# shellcheck shell=bash
# What the other scripts share.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# Builds the release binary, unless PACKFS names one, and puts it first on PATH.
build_packfs() {
  "$root/scripts/need" fuse3 gcc libc6-dev
  if [[ -z ${PACKFS:-} ]]; then
    cargo build --release --locked --manifest-path "$root/Cargo.toml" >&2
    PACKFS=${CARGO_TARGET_DIR:-$root/target}/release/packfs
  fi
  PACKFS=$(realpath "$PACKFS")
  PATH=$(dirname "$PACKFS"):$PATH
}

# Moves to a new directory with a mount point `mnt`, and has both cleared away at exit.
enter_sandbox() {
  sandbox=$(mktemp -d)
  trap leave_sandbox EXIT
  export XDG_STATE_HOME=$sandbox/state XDG_CACHE_HOME=$sandbox/cache
  cd "$sandbox" || exit
  mkdir mnt
}

leave_sandbox() {
  cd / || exit
  if grep -qF " $sandbox/mnt " /proc/self/mounts; then
    timeout 60 packfs -u --discard "$sandbox/mnt" || fusermount3 -uz "$sandbox/mnt"
  fi
  rm -rf --one-file-system "$sandbox"
}
