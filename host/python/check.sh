#!/bin/sh
# Lints the Python code, builds the wheel, and tests it in a fresh virtual environment.
set -eu
cd "$(dirname "$0")"
target=$(cd ../.. && realpath -m "${CARGO_TARGET_DIR:-target}")
work="$target/python"

python3 -m venv "$work/tools"
"$work/tools/bin/pip" install --quiet --disable-pip-version-check 'maturin>=1.9.4,<2' mypy ruff
export RUFF_CACHE_DIR="$work/ruff" MYPY_CACHE_DIR="$work/mypy" PYTHONDONTWRITEBYTECODE=1
"$work/tools/bin/ruff" check ../..
"$work/tools/bin/ruff" format --check ../..
"$work/tools/bin/mypy" python/mooring

rm -rf "$work/wheels" "$work/fresh"
"$work/tools/bin/maturin" build --quiet --profile dev --out "$work/wheels"
python3 -m venv "$work/fresh"
"$work/fresh/bin/pip" install --quiet --disable-pip-version-check "$work"/wheels/*.whl pytest
MOORING_BUILD="$target/debug" "$work/fresh/bin/pytest" -p no:cacheprovider tests
