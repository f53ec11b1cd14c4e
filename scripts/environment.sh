# Sourced by the other scripts: makes .venv in the checkout, and installs into it.

root=$(cd "$(dirname "$0")/.." && pwd)
venv=$root/.venv

make_venv() {
    "$venv/bin/python" -m pip --version >/dev/null 2>&1 && return
    for python in ${PYTHON:-python3 python3.14 python3.13 python3.12 python3.11}; do
        "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || continue
        echo "Making $venv" >&2
        "$python" -m venv --clear "$venv" && return
        echo "$python cannot make a virtual environment; on Debian, install python3-venv" >&2
        exit 1
    done
    echo "cagw needs Python 3.11 or later; install it, or name it in \$PYTHON" >&2
    exit 1
}

# install_cagw [EXTRA]: does nothing when what the build reads is as it was the last time.
install_cagw() {
    make_venv
    stamp=$venv/installed-${1:-core}
    sum=$(cat "$root/pyproject.toml" "$root/hatch_build.py" "$root"/src/cagw/gateway/relay/*.p[xy]* |
        cksum)
    [ "$sum" = "$(cat "$stamp" 2>/dev/null)" ] && return
    echo "Installing cagw${1:+[$1]} into $venv" >&2
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
        --editable "$root${1:+[$1]}" && echo "$sum" >"$stamp"
}
