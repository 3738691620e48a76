#!/bin/sh
# Runs mypy on the source folders, assembled as they install. On the editable
# install it would see one file and pass.
set -eu
root=$(pwd)
tree=$(mktemp -d)
trap 'rm -rf "$tree"' EXIT

cp -R api "$tree/covzoo"
cp -R data diagnostics kernels models samplers "$tree/covzoo/"
expected=$(find api data diagnostics kernels models samplers -name '*.py' | wc -l | tr -d ' ')

cd "$tree"
status=0
"$root/.venv/bin/mypy" --config-file "$root/pyproject.toml" --cache-dir "$root/.mypy_cache" \
    covzoo >mypy.log || status=$?
cat mypy.log
[ "$status" -eq 0 ] || exit "$status"
grep -q "in $expected source files" mypy.log || {
    echo "mypy did not see all $expected source files" >&2
    exit 1
}
