"""Runs one target for a time, or on saved inputs. atheris guides it, where that is installed."""

import argparse
import contextlib
import faulthandler
import importlib
import secrets
import sys
import time
from pathlib import Path

from fuzz.inputs import mutants

try:
    import atheris
except ImportError:
    atheris = None

PATIENCE, MAX_MB, MAX_BYTES = 10, 2048, 4096


def guided(function, seeds, seconds, folder):
    (corpus := folder / "corpus").mkdir(exist_ok=True)
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    flags = [f"-max_total_time={seconds}", f"-timeout={PATIENCE}", f"-rss_limit_mb={MAX_MB}"]
    flags += [f"-max_len={MAX_BYTES}", f"-artifact_prefix={folder}/", "-verbosity=0"]
    atheris.Setup([sys.argv[0], str(corpus), *flags, "-print_final_stats=1"], function)
    atheris.Fuzz()


def blind(function, seeds, seconds, folder):
    end, latest = time.monotonic() + seconds, folder / "crash-latest"
    for count, data in enumerate(mutants(seeds, secrets.randbits(32))):
        if time.monotonic() > end:
            print(f"{count} inputs")
            break
        latest.write_bytes(data)
        faulthandler.dump_traceback_later(PATIENCE, exit=True)
        function(data)
    faulthandler.cancel_dump_traceback_later()
    latest.unlink()


def main():
    parser = argparse.ArgumentParser("scripts/fuzz", description=__doc__)
    parser.add_argument("target", nargs="?", help="without one, they are listed")
    parser.add_argument("what", nargs="?", default="60", help="seconds, or an input to repeat")
    given = parser.parse_args()
    is_guided = atheris and given.target and given.what.isdecimal()
    with atheris.instrument_imports(include=["cagw"]) if is_guided else contextlib.nullcontext():
        targets = importlib.import_module("fuzz.targets").TARGETS
    if given.target is None:
        print(*targets)
        return
    if given.target not in targets:
        parser.error(f"{given.target!r} is no target; choose from {', '.join(targets)}")
    function, seeds = targets[given.target]
    if not given.what.isdecimal():
        function(Path(given.what).read_bytes())
        return
    folder = Path(__file__).parents[2] / ".fuzz" / given.target
    folder.mkdir(parents=True, exist_ok=True)
    print(f"Fuzzing {given.target}; an input that fails is kept in {folder}", flush=True)
    (guided if is_guided else blind)(function, seeds, max(int(given.what), 1), folder)


main()
