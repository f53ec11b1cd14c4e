"""The manual names every key that `rmtctl` prints as JSON."""

from pathlib import Path

import pytest
from pydantic import TypeAdapter

from cagw.doctor.finding import Finding
from cagw.rmt.ipc.activity import Activity
from cagw.rmt.ipc.messages import Event, Status

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize(
    ("output", "page", "heading"),
    [
        (Status, "pair.md", "The status as JSON"),
        (Event, "pair.md", "The events as JSON"),
        (Activity, "monitoring.md", "rmtctl top"),
        (Finding, "runbook.md", "rmtctl doctor"),
    ],
)
def test_every_key_is_in_the_manual(output, page, heading):
    section = (DOCS / page).read_text().partition(f"# {heading}\n")[2].partition("\n#")[0]
    schema = TypeAdapter(output).json_schema()
    objects = [schema, *schema.get("$defs", {}).values()]
    keys = [key for each in objects for key in each.get("properties", ())]
    assert keys
    assert [key for key in keys if f"`{key}`" not in section] == []
