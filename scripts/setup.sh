#!/bin/sh
# Build .venv and install the project into it, unless that is already done.
set -eu
cd "$(dirname "$0")/.."

fail() {
    printf 'setup: %s\n' "$@" >&2
    exit 1
}

# Any Python from 3.12 on, but for a free-threaded one, which cannot load DOLFINx's wheel.
recent() {
    "$1" -c 'import sys, sysconfig
sys.exit(sys.version_info < (3, 12) or bool(sysconfig.get_config_var("Py_GIL_DISABLED")))' 2>/dev/null
}

# Debian packages venv and the headers apart. Forms are compiled against the headers.
complete() {
    recent "$1" && "$1" -c 'import ensurepip, os, sys, sysconfig
sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' 2>/dev/null
}

find_python() {
    if [ -n "${PYTHON:-}" ]; then
        complete "$PYTHON" || fail "PYTHON=$PYTHON is not a Python 3.12 or newer with venv and headers."
        echo "$PYTHON"
        return
    fi
    pyenv=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "${HOME:-}/.pyenv")}
    for python in python3.12 python3.13 python3.14 python3 python \
        "$pyenv"/versions/3.*/bin/python3; do
        if complete "$python"; then
            echo "$python"
            return
        fi
    done
    if command -v uv >/dev/null; then
        uv python find --system '>=3.12' >/dev/null 2>&1 || uv python install 3.12 >&2 || true
        for python in "$(uv python find --system '>=3.12' 2>/dev/null)" \
            "$(uv python find --system --managed-python '>=3.12' 2>/dev/null)"; do
            if complete "$python"; then
                echo "$python"
                return
            fi
        done
    fi
    fail "found no Python 3.12 or newer, with venv and headers, on PATH, in pyenv or through uv." \
        "Install one, for example by 'sudo apt install python3.12-venv python3.12-dev' (Ubuntu)," \
        "'pyenv install 3.12' or 'uv python install 3.12', or name one: make setup PYTHON=/path"
}

# pip does this for what it copies, but not for a checkout. Where Python may not write bytecode
# itself, every start would compile the sources again.
byte_compile() {
    .venv/bin/python -m compileall -qq obstacle fbhf_core || true
}

# The stamp is written last, so an install that was interrupted is taken up again. It holds the
# folder too, because an environment that has been moved no longer works.
stamp=.venv/installed
wanted="$(pwd -P) $(cat pyproject.toml constraints.txt | cksum)"
if [ -f $stamp ] && [ "$(cat $stamp)" = "$wanted" ] && recent .venv/bin/python; then
    byte_compile
    exit 0
fi

[ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "DOLFINx's wheel is for Linux on x86-64. Here, use conda: see docs/installation.md."
compiler=${CC:-gcc}
command -v "${compiler%% *}" >/dev/null ||
    fail "found no C compiler ($compiler), which DOLFINx needs to compile its forms." \
        "Install one: 'sudo apt install gcc' (Debian, Ubuntu) or 'sudo dnf install gcc' (Fedora)."

# venv writes `activate` last, and names the folder in it.
if ! recent .venv/bin/python || ! grep -qsF "$(pwd -P)/.venv" .venv/bin/activate; then
    python=$(find_python)
    # By its own path: the name may lead into the .venv that is about to be cleared.
    python=$("$python" -c 'import os, sys; print(os.path.realpath(sys.executable))')
    if [ -e .venv ] && [ ! -e .venv/pyvenv.cfg ] && [ -n "$(find .venv/ -type f)" ]; then
        fail ".venv is not a virtual environment. Move it away, and try again."
    fi
    echo "setup: making .venv with $python"
    "$python" -m venv --clear "$(pwd -P)/.venv"
fi

# pip would take a package that it left half unpacked for installed. It writes INSTALLER last.
for record in .venv/lib/python*/site-packages/*.dist-info; do
    [ -e "$record/INSTALLER" ] || rm -rf "$record"
done
.venv/bin/python -c 'import pip' 2>/dev/null || .venv/bin/python -m ensurepip >/dev/null

echo "setup: installing DOLFINx, PETSc, MPI and the rest; the first time takes a few minutes"
.venv/bin/python -m pip install --quiet --disable-pip-version-check \
    --constraint constraints.txt --editable '.[docs,test]' ||
    fail "pip failed; its reason is above. Note that DOLFINx's wheel needs glibc 2.34 or newer."
byte_compile
echo "$wanted" >$stamp
echo "setup: done. For 'obstacle' and the right 'mpirun' in your shell: . .venv/bin/activate"
