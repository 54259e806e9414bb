#!/bin/sh
# Installs the package into .venv: beside a DOLFINx that is already there, else with the DOLFINx wheel.
# Set PYTHON to choose the interpreter.
set -eu

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

# The first interpreter on which the Python code in $1 succeeds.
find_python() {
    for python in ${PYTHON:-python3 python python3.12 python3.13 python3.14 /usr/bin/python3 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python}; do
        # Our own environment may be active, and its wheel is not a DOLFINx to build on.
        if "$python" -c "import os, sys; assert sys.prefix != os.path.abspath('.venv'); $1" >/dev/null 2>&1; then
            echo "$python"
            return
        fi
    done
    return 1
}

make_environment() {
    "$python" -m venv --clear "$@" .venv ||
        fail "$python cannot make a virtual environment. On Debian or Ubuntu: apt-get install python3-venv"
}

command -v "${CC:-cc}" >/dev/null ||
    fail "DOLFINx compiles its forms, and there is no C compiler. On Debian or Ubuntu: apt-get install gcc"

if python=$(find_python 'from mpi4py import MPI; import dolfinx, petsc4py.PETSc as P, numpy
assert sys.version_info >= (3, 11) and numpy.dtype(P.ScalarType) == float
assert tuple(map(int, dolfinx.__version__.split(".")[:2])) >= (0, 9)'); then
    echo "Using the DOLFINx of $python"
    make_environment --system-site-packages
    # --system-site-packages does not reach into another virtual environment.
    "$python" -c 'import site; print(*(f"import site; site.addsitedir({p!r})" for p in site.getsitepackages()), sep="\n")' \
        >"$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')/existing-dolfinx.pth"
    # That DOLFINx was built against this NumPy.
    .venv/bin/python -m pip install --quiet --editable '.[dev]' \
        "numpy==$("$python" -c 'import numpy; print(numpy.__version__)')"
elif [ "$(uname -sm)" != "Linux x86_64" ]; then
    fail "Found no DOLFINx 0.9 or later with real scalars, and its wheel runs only on x86_64 Linux." \
        "Install one, then run make again:" \
        "  Debian 13:  apt-get install python3-dolfinx-real python3-venv" \
        "  conda:      conda install -c conda-forge fenics-dolfinx mpich"
elif python=$(find_python 'assert sys.version_info >= (3, 12)'); then
    echo "Installing the DOLFINx wheel for $python; this takes a minute or two"
    make_environment
    .venv/bin/python -m pip install --quiet --constraint constraints.txt --editable '.[fenicsx,dev]'
else
    fail "Found no DOLFINx 0.9 or later, and its wheel needs Python 3.12 or later." \
        "Install such a Python and name it: make PYTHON=/path/to/python3.12" \
        "Or install DOLFINx itself; on Debian 13: apt-get install python3-dolfinx-real python3-venv"
fi
