#!/bin/sh
# Prints the path of a Python 3.12 or later that can make a virtual environment.
# With an argument such as 3.13, it must be that version.
# Oldest first: numba and PyTensor reach new Pythons last.
wanted=${1:+$1.}
usable() {
    "$1" -c 'import sys, ensurepip, venv
sys.exit(sys.version_info < (3, 12) or not sys.version.startswith(sys.argv[1]))' "$wanted" 2>/dev/null
}

pyenv_root=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")}
for candidate in "${PYTHON:-}" python3.12 python3.13 python3.14 python3 python \
    "$pyenv_root"/versions/3.*/bin/python \
    "$HOME"/.local/share/uv/python/*/bin/python3 \
    /opt/homebrew/bin/python3 /opt/conda/bin/python "$HOME"/mini*/bin/python; do
    if [ -n "$candidate" ] && usable "$candidate"; then
        "$candidate" -c 'import sys; print(sys.executable)'
        exit 0
    fi
done

cat >&2 <<'MESSAGE'
covzoo needs Python 3.12 or later with its venv module, and none was found. Get one with any of:
  pyenv install 3.12
  uv python install 3.12
  the installer at https://www.python.org/downloads/
On Debian and Ubuntu, the venv module is the package python3-venv.
Then run make again, or name the interpreter: make demo PYTHON=/path/to/python3.12
MESSAGE
exit 1
