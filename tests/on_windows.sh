#!/bin/sh
# Runs pytest on Windows' Python, from Linux: tests/on_windows.sh tests/sim
# It needs Wine (Debian's wine64), micromamba, GNU ld and the project's .venv. Everything else goes into build/windows.
set -eu
directory=$PWD/build/windows
packages=$directory/python/Lib/site-packages
python_version=$(cat .python-version)
wine=${WINE:-$(command -v wine64 || command -v wine || echo /usr/lib/wine/wine64)}
export WINEPREFIX="$directory/wine" WINEDEBUG=-all

install_packages() {
    .venv/bin/pip install -qq --no-warn-conflicts --target "$packages" --platform win_amd64 --python-version "$python_version" \
        --only-binary :all: "$@"
}

# Extensions in Rust, such as safetensors, import ProcessPrng from a system library that Wine 8 does not have.
# This library forwards it to RtlGenRandom, which takes the same arguments and is exported as SystemFunction036.
create_prng_library() {
    printf 'EXPORTS\nProcessPrng = advapi32.SystemFunction036\n' >"$directory/bcryptprimitives.def"
    ld -m i386pep --shared --entry 0 -o "$1" "$directory/bcryptprimitives.def"
}

if [ ! -e "$directory/installed" ] || [ constraints.txt -nt "$directory/installed" ]; then
    rm -rf "$directory"
    micromamba create --yes --quiet --prefix "$directory/python" --platform win-64 --channel conda-forge \
        "python=$python_version"
    # Wine 8 aborts in WMI queries and in CopyFile2. Without these names, `platform` and `shutil` use other calls.
    echo 'import sys, _winapi; sys.modules["_wmi"] = None; del _winapi.CopyFile2' >"$packages/sitecustomize.py"
    "$wine" winecfg -v win10 </dev/null
    prng_library=$WINEPREFIX/drive_c/windows/system32/bcryptprimitives.dll
    [ -e "$prng_library" ] || create_prng_library "$prng_library"
    # pip would give PyTorch the requirements that it has on Linux, so those of Windows are named here.
    install_packages --no-deps --constraint constraints.txt torch stable-baselines3
    install_packages --constraint constraints.txt filelock fsspec jinja2 sympy colorama tzdata hypothesis pytest \
        $(sed -n '/^dependencies/,/^]/s/^ *"\([a-z0-9-]*\).*/\1/p' pyproject.toml | grep -vx 'torch\|stable-baselines3')
    touch "$directory/installed"
fi
install_packages --no-deps --upgrade .

# Python's own C runtime is more complete than Wine's, and PyTorch must not ask Wine for the processors' layout.
export WINEDLLOVERRIDES="ucrtbase=n;winedbg.exe=d" WINEPATH="Z:$directory/python/Library/bin" KMP_AFFINITY=disabled
# Python under Wine can write to a pipe, but not to every file or terminal.
{ "$wine" "$directory/python/python.exe" -P -m pytest "$@" </dev/null 2>&1 && status=0 || status=$?; echo $status >"$directory/status"; } | cat
exit "$(cat "$directory/status")"
