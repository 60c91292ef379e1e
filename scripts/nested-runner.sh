#!/usr/bin/env bash
# Cargo's runner for test.sh: runs one test binary on the nested host of $TIERVM.
set -euo pipefail

# That host sees this one's files through 9p, which has neither FIFOs nor flock.
scratch=$(mktemp --directory)
trap 'rmdir "$scratch"' EXIT
TMPDIR=$scratch "$TIERVM" nested -- sh -ec "mount -t tmpfs tmpfs \"\$TMPDIR\"; exec \"\$@\"" sh "$@"
