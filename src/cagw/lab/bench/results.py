"""Runs workloads on each subject in turn, and sums up their figures."""

import itertools
import statistics
import tempfile
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from cagw.errors import UserError
from cagw.lab.bench.rest import at_rest
from cagw.lab.bench.rig import DIRECT, OURS, PAIR, PROTECTED, UNPROTECTED, Rig, build_client
from cagw.lab.bench.site import whole_site
from cagw.lab.bench.workloads import WORKLOADS, Size

USUAL_SUBJECTS = {"cagw": OURS, "pair": PAIR, "direct": DIRECT}
BUILT_IN = {**USUAL_SUBJECTS, "protected": PROTECTED, "unprotected": UNPROTECTED}
USUAL_WORKLOADS = {**WORKLOADS, "rest": at_rest}
ALL_WORKLOADS = {**USUAL_WORKLOADS, "site": whole_site}

# By workload and figure, and then by subject.
Results = dict[str, dict[str, float]]


def measure(
    subjects: dict[str, str],
    workloads: Sequence[str],
    size: Size,
    repeat: int,
    balance: str,
    on_run: Callable[[str], None],
) -> Results:
    runs = defaultdict[str, dict[str, list[float]]](dict)
    with tempfile.TemporaryDirectory() as scratch:
        client = build_client(Path(scratch))
        # The subjects take turns, so that a noisy minute falls on all of them.
        for name, turn, label in itertools.product(workloads, range(repeat), subjects):
            on_run(f"{name}, {label}, run {turn + 1} of {repeat}")
            with Rig(Path(tempfile.mkdtemp(dir=scratch)), client, subjects[label], balance) as rig:
                try:
                    rig.open()
                    figures = ALL_WORKLOADS[name](rig, size)
                except UserError as error:
                    raise UserError(f"bench: {name}, {label}: {error}") from None
            for figure, value in figures.items():
                runs[f"{name}: {figure}"].setdefault(label, []).append(value)
    return {
        figure: {label: statistics.median(values) for label, values in row.items()}
        for figure, row in runs.items()
    }


def as_table(results: Results, subjects: dict[str, str]) -> str:
    wanted = [("cagw", label) for label in subjects if label not in BUILT_IN]
    pairs = [it for it in (*wanted, ("protected", "unprotected")) if set(it) <= subjects.keys()]
    rows = [["", *subjects, *map("/".join, pairs)]]
    for figure, row in results.items():
        ratios = [row[one] / row[to] if row.get(to) and one in row else None for one, to in pairs]
        values = [*map(row.get, subjects), *ratios]
        rows.append(
            [figure, *("-" if it is None else f"{it:.{3 + (it >= 999) * 2}g}" for it in values)]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "   ".join([title.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for title, *cells in rows
    )
