#!/bin/sh
# Runs mypy on the source folders, assembled as they install. On the editable
# install it would see one file and pass. Then it checks a user's program against them.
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

# An ignore that is not needed is an error, so each of these mistakes must be caught.
cat >program.py <<'PROGRAM'
from typing import assert_type
import covzoo as cz
fit = cz.FactorSV(2).fit(cz.datasets.fx())
assert_type(fit.forecast(), cz.Forecast)
cz.FactorSv  # type: ignore[attr-defined]
cz.compare({"a": fit}, method="loo")  # type: ignore[arg-type]
cz.backtest({"a": cz.DCC()}, [[0.0]], drows=1)  # type: ignore[call-arg]
PROGRAM
names=$("$root/.venv/bin/python" -c 'import covzoo; print(*covzoo.__all__)')
printf 'reveal_type(cz.%s)\n' $names >>program.py
"$root/.venv/bin/mypy" --config-file "$root/pyproject.toml" --cache-dir "$root/.mypy_cache" \
    program.py >mypy.log || status=$?
typed=$(grep -cE 'Revealed type is "(def |Overload|types.ModuleType)' mypy.log || true)
if [ "$status" -ne 0 ] || [ "$typed" -ne "$(echo $names | wc -w)" ]; then
    cat mypy.log
    echo "A user's mypy would miss a public name's type, or a mistake" >&2
    exit 1
fi
echo "mypy sees the types of all $typed public names"
