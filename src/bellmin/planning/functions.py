"""Doubts about a problem's functions themselves, whatever the grid."""

from bellmin.diagnostics.doubts import MESSAGES, Doubt
from bellmin.model.functions import FunctionSet
from bellmin.model.signatures import optional_extras


def _doubt(code: str, **facts: str) -> Doubt:
    return Doubt(code, MESSAGES[code].format(**facts))


def doubts_about_values(functions: FunctionSet) -> list[Doubt]:
    """Either of these may also keep a solve from settling."""
    found = []
    for label, probe in functions.probes.items():
        found += [_doubt("random-function", function=label)] * probe.differs_now()
        found += [_doubt("single-precision", function=label)] * probe.is_single
    return found


def doubts_about_arguments(functions: FunctionSet) -> list[Doubt]:
    problem = functions.original
    meanings = {"t": "time"} if problem.horizon else {}
    meanings |= {"d": "disturbance"} if problem.disturbances else {}
    meanings |= {"w": "shocks"} if problem.shocks else {}
    meanings |= {"u": "control"} if len(problem.controls) else {}
    return [
        _doubt("frozen-argument", function=label, name=name, meaning=meanings[name])
        for label, each in functions.given().items()
        for name in optional_extras(each.function, label)
        if name in meanings
    ]
