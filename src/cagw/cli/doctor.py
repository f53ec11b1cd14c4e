"""`rmtctl doctor`."""

import argparse
import dataclasses
import json
import logging

import trio

from cagw.cli.parser import load_host
from cagw.doctor.examination import examine
from cagw.doctor.finding import Finding, from_error
from cagw.errors import UserError

_WORDS = {"ok": "ok", "warning": "WARN", "failed": "FAIL"}


def run(arguments: argparse.Namespace) -> int:
    logging.disable()  # what would be logged is a finding
    try:
        findings = trio.run(examine, load_host(arguments), arguments.pv, arguments.offline)
    except UserError as error:
        findings = from_error("configuration", error)
    is_well = all(each.outcome != "failed" for each in findings)
    if arguments.json:
        print(json.dumps({"ok": is_well, "findings": list(map(dataclasses.asdict, findings))}))
    else:
        print(*map(_as_text, findings), sep="\n")
    return int(not is_well)


def _as_text(finding: Finding) -> str:
    remedy = f"\n      -> {finding.remedy}" if finding.remedy else ""
    return f"{_WORDS[finding.outcome]:4}  {finding.check}: {finding.text}{remedy}"
