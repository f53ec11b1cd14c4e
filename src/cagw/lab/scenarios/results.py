"""The lab's results as a table, as TAP and as JSON."""

import json
import statistics
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict

from cagw.lab.scenarios.runner import Result
from cagw.lab.steps.record import Gap, Outcome

_LOAD_COUNTS = ("broken", "sent", "completed", "failed", "skipped", "images")


def _milliseconds(seconds: float) -> str:
    return f"{seconds * 1000:.0f}"


def _times(result: Result) -> list[str]:
    searches = map(_milliseconds, result.searches) if result.searches else "--"
    gaps = [">" * gap.is_open + _milliseconds(gap.seconds) for gap in result.gaps or ()]
    return [*searches, *(gaps or "--")]


def _campaign(outcomes: list[Outcome]) -> Iterator[str]:
    for fault in dict.fromkeys(each.fault for each in outcomes):
        own = [each for each in outcomes if each.fault == fault]
        yield f"  {fault}: {sum(not each.failure for each in own)} of {len(own)} unnoticed"
        totals = Counter[str]()
        for each in own:
            totals.update(each.harms)
            totals.update(each.problems)
            totals.update({f"reset because {why}": count for why, count in each.resets.items()})
        yield from (f"    {count} x {what}" for what, count in totals.items())
        for client in dict.fromkeys(client for each in own for client in each.pauses):
            pauses = [each.pauses[client] for each in own if client in each.pauses]
            median, worst = map(_milliseconds, (statistics.median(pauses), max(pauses)))
            yield f"    gap less period, ms, {client + ':':26} median {median:>5}, worst {worst:>5}"


def as_table(results: Sequence[Result]) -> str:
    width = max(len(result.title) for result in results)

    def row(title: str, passed: str, *times: str) -> str:
        return f"{title:{width}} {passed:>7}" + "".join(f"{each:>9}" for each in times)

    lines = [
        f"{'':{width + 8}}{'searches, ms':>18}{'data gap, ms':>18}{'circuits':>9}",
        row("Scenario", "passed", "median", "worst", "median", "worst", "broken"),
    ]
    for result in results:
        passed = f"{len(result.runs) - len(result.failures)}/{len(result.runs)}"
        if result.skipped:
            lines += [row(result.title, "skipped"), f"  {result.skipped}"]
            continue
        lines.append(row(result.title, passed, *_times(result), str(result.broken)))
        lines += _campaign(result.outcomes)
        lines += [f"  {name}: {value:.3g}" for name, value in result.figures.items()]
    if any(result.gaps and result.gaps[1].is_open for result in results):
        lines.append("> marks data that had not come back by the end of the run.")
    for result in results:
        for run in result.failures[:1]:
            lines += ["", f"FAILED {result.title}", f"  {run.failure}"]
            # A campaign has shown the lines of each fault that was noticed.
            if not any(each.failure for each in run.record.outcomes):
                lines += ["  The last lines were:", *(f"    {it}" for it in run.record.last_lines)]
    return "\n".join(lines)


def _summary(result: Result) -> dict[str, object]:
    def of_gap(gap: Gap | None) -> dict[str, object] | None:
        return {"seconds": round(gap.seconds, 4), "open": gap.is_open} if gap else None

    def rounded(seconds: float | None) -> float | None:
        return None if seconds is None else round(seconds, 4)

    searches, gaps = result.searches or (None, None), result.gaps or (None, None)
    return {
        "scenario": result.title,
        "passed": not (result.failures or result.skipped),
        "skipped": result.skipped,
        "searches": {"median": rounded(searches[0]), "worst": rounded(searches[1])},
        "gap": {"median": of_gap(gaps[0]), "worst": of_gap(gaps[1])},
        "broken": result.broken,
        "figures": result.figures,
        "runs": [
            {
                "failure": run.failure,
                "searches": rounded(run.record.answered_after),
                "gap": of_gap(run.gap),
                "disconnects": len(run.record.disconnects) + run.record.total("disconnects"),
                "load": {name: run.record.total(name) for name in _LOAD_COUNTS},
                "told": rounded(run.record.told_after()),
                "figures": run.record.figures,
                "faults": [asdict(each) for each in run.record.outcomes],
            }
            for run in result.runs
        ],
    }


def as_json(results: Sequence[Result]) -> str:
    return json.dumps([_summary(result) for result in results], indent=2)


def as_tap(results: Sequence[Result]) -> str:
    lines = ["TAP version 13", f"1..{len(results)}"]
    for number, result in enumerate(results, 1):
        title = result.title.replace("#", r"\#")
        title += f" # SKIP {result.skipped}" if result.skipped else ""
        lines += [f"{'not ok' if result.failures else 'ok'} {number} - {title}", "  ---"]
        labels = ("searches_median_ms", "searches_worst_ms", "gap_median_ms", "gap_worst_ms")
        details = dict(zip(labels, _times(result), strict=True))
        if result.failures:
            details["message"] = str(result.failures[0].failure)
        lines += [*(f"  {key}: {json.dumps(text)}" for key, text in details.items()), "  ..."]
    return "\n".join(lines)


FORMATS = {"table": as_table, "tap": as_tap, "json": as_json}
