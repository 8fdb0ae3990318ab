"""A run as CSV, in which no name can become a formula or take another column's."""

import re
from typing import Any

# Some spreadsheets start a cell at a semicolon, a tab or a line break, even between quotes.
_FORMULA = re.compile(r'(?:^|(?<=[;\t\r\n]))(?=[\s"]*[-=+@－＝＋＠])')


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', name) else name


def _headings(run: Any) -> list[str]:
    headings = ["time", "cost"]
    roles = {
        "state": run.state_names,
        "control": run.control_names,
        "disturbance": run.disturbance_names,
    }
    for role, names in roles.items():
        for name in names:
            heading = _FORMULA.sub("'", name)
            while heading in headings:
                heading += f" ({role})"
            headings.insert(-1, heading)
    return headings


def run_as_csv(run: Any) -> str:
    columns = (
        column.tolist()
        for column in (run.time, *run.states, *run.controls, *run.disturbances, run.cost)
    )
    rows = [map(_quoted, _headings(run)), *(map(repr, row) for row in zip(*columns, strict=True))]
    return "".join(",".join(row) + "\n" for row in rows)
