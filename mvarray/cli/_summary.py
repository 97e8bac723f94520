"""What a command prints."""

import argparse
import json

from mvarray._text import counted
from mvarray.cli._job import Outcome, json_ready
from mvarray.cli._outputs import destinations
from mvarray.cli._reading import listed_columns
from mvarray.data._formats._dataset import Dataset


def as_lines(options: argparse.Namespace, data: Dataset, outcome: Outcome) -> list[str]:
    n, p = data.shape
    shards = f" in {len(data.files):,} files" if len(data.files) > 1 else ""
    lines = [f"{data.title}: {counted(n, 'row')}{shards}, {counted(p, 'variable')}"]
    if data.columns:
        is_bare = not data.named and len(data.columns) > 1
        lines.append(f"Used: {listed_columns(data.columns)}" + (" (no header)" if is_bare else ""))
    if data.identifiers:
        lines.append(f"Identifiers, not used: {listed_columns(list(data.identifiers))}")
    if (use := outcome.row_use) and (use.n_complete < n or options.missing not in ("raise", None)):
        lines.append(
            f"Rows: {use.n_complete:,} complete, {use.n_partial:,} partly used, "
            f"{use.n_dropped:,} dropped"
        )
    lines += outcome.lines
    if written := destinations(options):
        lines.append(f"Wrote {', '.join(written.values())}")
    return lines


def as_json(data: Dataset, outcome: Outcome, warnings: list[str]) -> str:
    summary = {
        "n_rows": data.shape[0],
        "n_variables": data.shape[1],
        "columns": data.columns,
        "identifiers": list(data.identifiers),
        **(outcome.row_use._asdict() if outcome.row_use else {}),
        **outcome.json_fields,
        "warnings": warnings,
    }
    return json.dumps({key: json_ready(value) for key, value in summary.items()})
