"""Full size, or with BELLMIN_TINY set a trial that shows only that each benchmark still runs."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
IS_TINY = bool(os.environ.get("BELLMIN_TINY"))
PEERS = ROOT / ".venv-peers/bin/python"
HAS_PEERS = PEERS.exists() or not IS_TINY  # A trial leaves out the peers if they are not installed.


def sized(nodes: Any, tiny: int = 11) -> Any:
    """A count of nodes, or one for each axis."""
    if not IS_TINY:
        return nodes
    return (
        tuple(min(n, tiny) for n in nodes) if isinstance(nodes, tuple) else min(nodes or tiny, tiny)
    )


def some(cases: Iterable[Any], tiny: int = 1) -> list[Any]:
    return list(cases)[: tiny if IS_TINY else None]


def row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
