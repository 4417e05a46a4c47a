# shellcheck shell=bash
# The scripts that run inside the machine source this file.
set -Eeuo pipefail
shopt -s nullglob
export PATH=/usr/sbin:/usr/bin
export SOURCE=http://127.0.0.1:8080

# The host reads the second serial port. The first one is the console.
report() {
  echo "$*" >&9
}

fail() {
  report failed "$*"
  exit 1
}

open_reports() {
  exec 9>/dev/ttyS1
  trap 'fail "${0##*/}, line $LINENO: $BASH_COMMAND"' ERR
}

wait_for() {
  local deadline=$((SECONDS + 60))
  until "$@"; do
    [ $SECONDS -lt $deadline ] || fail "waited in vain for: $*"
    sleep 0.1
  done
}

# A script that is the first process does the little of systemd's work that it needs.
start_without_systemd() {
  mount -t proc proc /proc
  mount -t sysfs sysfs /sys
  mount -t tmpfs tmpfs /run
  [ -e /dev/ttyS1 ] || mount -t devtmpfs devtmpfs /dev
  ln -s /proc/self/fd /dev/fd
  open_reports
}

forget_cached_files() {
  echo 3 >/proc/sys/vm/drop_caches
}
