#!/bin/sh
# Builds the wheel, installs it without constraints, and runs the demo outside the checkout. A warning is a failure.
# Usage: tests/with_newest.sh PYTHON
set -eu
directory=$(mktemp -d)
trap 'rm -rf "$directory"' EXIT

"$1" -m venv "$directory/venv"
bin=$directory/venv/bin
"$bin/pip" install --quiet build
# This builds the wheel from a source distribution, so stale files in build/ cannot enter it.
"$bin/python" -m build --outdir "$directory" .
cd "$directory"
"$bin/pip" install ./*.whl

status=0
"$bin/bp-gym" demo >demo.log 2>&1 || status=$?
cat demo.log
test "$status" = 0
test -s runs/demo/evaluation/latency.png
if grep -qi warning demo.log; then
    echo "The demo printed a warning." >&2
    exit 1
fi
