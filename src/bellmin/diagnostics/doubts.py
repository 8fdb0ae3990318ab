"""Each doubt about an answer: its code, its test and its message."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from bellmin.diagnostics.richardson import Convergence
from bellmin.formulations.task import Finding, Outcome

_FEWEST_NODES = 5  # An axis with fewer is not halved, so the grids cannot disagree along it.
# No rate explains a mean difference from the coarser grid of this share of the values' size.
_FAR = 0.15
# The grids do not converge if they show less than this order, and their differences are still
# above this share of the range.
_STALLED, _MATTERS = 0.25, 0.02
_OFTEN = 1 / 2  # An answer is inaccurate if the value is vague at this share of the trusted nodes.
_MOSTLY_UNTRUSTED = 0.05  # If a smaller share of the nodes is trusted, the edges are warned of.

_BETWEEN = (
    "The resting point near ({place}) lies between nodes{effect} Put a node on it: with focus=, "
    "or on a symmetric range with an odd count."
)
_PAYS = ", and the scheme pays the nearest node's cost for ever. "
_ASSUMED = "on the assumption that resting there is free."
MESSAGES = {
    "thin-wall": (
        "The obstacle is thinner than a cell near ({place}). The grid cannot hold such a "
        "wall, so it is treated as about a cell thick; use more nodes to thin it."
    ),
    "narrow-gap": (
        "A gap in the obstacle near ({place}) is too narrow for the grid, and may be "
        "treated as closed. Use more nodes, so that it is at least three cells wide."
    ),
    "map-unresolved": (
        "A map has details {ratio:.2g} times finer than the cells along {state!r}. What lies "
        "between the nodes is missed, also by the error estimate. Give nodes={nodes}, narrow the "
        "ranges, or smooth the map."
    ),
    "frozen-argument": (
        "{function} has a default for {name}, so it is not given the {meaning}, and {name} keeps "
        "that default throughout. Remove the default; or, if that is meant, rename {name}."
    ),
    "random-function": (
        "{function} gives different values for the same arguments, as if it drew random numbers. "
        "Make it return their mean, and state any randomness with noise= or a Markov state."
    ),
    "single-precision": (
        "{function} computes in single precision, as jax.numpy does by default, and its rounding "
        "is taken for roughness. Use NumPy's functions on float64, or enable jax_enable_x64."
    ),
    "thin-target": (
        "The target is under three nodes across in {state!r}, and the system cannot move every "
        "way. The grid may miss the way in, so values may be far too high, or wrongly infinite. "
        "Use more nodes, or a larger target."
    ),
    "thin-terminal-set": (
        "The terminal set is too small for this grid, whose numerical diffusion wears it away. "
        "Values may be far too high, or wrongly infinite. Use more nodes, crowd them there with "
        "focus=, or give a larger set."
    ),
    "target-unseen": (
        "At no time is a node in the target and clear of obstacles. Check that its function is "
        "<= 0 inside; then widen the ranges, or use more nodes."
    ),
    "boolean-region": (
        "The {region} returns booleans, and True is taken as inside. A distance that is negative "
        "inside is more accurate, and lets thin parts be found. For a Map, use its distance()."
    ),
    "feasible-set-unsettled": (
        "The set of feasible states did not settle, so the border between finite and "
        "infinite values may be misplaced. Try another number of nodes."
    ),
    "rest-between-nodes": _BETWEEN.replace(
        "{effect}", ". The values around it are set " + _ASSUMED
    ),
    "rest-adds-offset": _BETWEEN.replace(
        "{effect}", _PAYS + "The values may be {offset:.2g} too high."
    ),
    "rest-offset-removed": _BETWEEN.replace(
        "{effect}", _PAYS + "That constant was taken out, " + _ASSUMED
    ),
    "correlation-clipped": (
        "The noise is too strongly correlated for a monotone stencil on this grid, so order 1 has "
        "its covariance {share:.0%} off. Use order 2."
    ),
    "few-slices": (
        "Only {count} time slices of this grid fit the memory set aside for them, so value "
        "and control are rough at times after 0. Use fewer nodes, or a shorter horizon."
    ),
    "too-coarse": (
        "The grid of {grid} is too coarse for the error estimate to mean much: {reason}. "
        "Use more nodes."
    ),
    "inaccurate": (
        "The grid of {grid} is too coarse for this problem: the estimated error is over 10% of the "
        "value at {share:.0%} of the trusted nodes. Use more nodes, or crowd them where the value "
        "bends with focus=."
    ),
    "runs-fail": (
        "From {share:.0%} of a sample of states with finite values, the law stalls or crashes "
        "before the target. Use more nodes, or crowd them where the way is narrow with focus=."
    ),
    "edges": (
        "The edges of the grid affect the answer almost everywhere. Widen the range of "
        "{state!r}, or make it Walls or Periodic if it is so. If that only moves the answer, the "
        "value may be unbounded."
    ),
    "set-unseen": (
        "No node lies in the {region} set: its function is above 0 at all of them. The set is "
        "empty, off the grid, or smaller than a cell. Check that the function is <= 0 inside; "
        "then widen the ranges, or use more nodes."
    ),
    "nobody-wins": (
        "The {kind} set is empty: the controls win from no node. If you expected otherwise, check "
        "the signs, the bounds and the horizon, or use more nodes."
    ),
    "set-edges": (
        "The edges of the grid affect the answer almost everywhere. Widen the range of {state!r}."
    ),
    "minimizer-unsettled": (
        'The minimizer "{minimizer}" did not settle at {count} nodes. Raise its max_iterations, '
        'or use "exact".'
    ),
}
_LIFTED_BY_NODES = {"too-coarse", "inaccurate", "narrow-gap", "thin-target", "set-unseen"}
_LIFTED_BY_NODES |= {"thin-terminal-set", "target-unseen", "runs-fail"}


@dataclass(frozen=True)
class Doubt:
    code: str
    message: str

    @property
    def needs_more_nodes(self) -> bool:
        return self.code in _LIFTED_BY_NODES


@dataclass(frozen=True)
class Evidence:
    outcome: Outcome
    convergence: Convergence | None
    trusted_share: float  # of the nodes outside any target
    widen: str | None
    vague_share: float  # of the trusted nodes, where the error is over a tenth of the value


def _why_too_coarse(outcome: Outcome, found: Convergence | None) -> str | None:
    if not outcome.grid.ranged_nodes:
        return None
    if found is None or min(outcome.grid.ranged_nodes) < _FEWEST_NODES:
        return "there is no coarser grid to compare it with"
    lowest, highest = outcome.grid.finite_range(outcome.values[0])
    if found.difference > _FAR * max(highest - lowest, abs(lowest)) > 0:
        return "its values are far from the next coarser grid's"
    if found.seen < _STALLED and found.difference > _MATTERS * (highest - lowest) > 0:
        return "its values are not yet converging"
    return None


def _findings(evidence: Evidence) -> Iterator[Finding]:
    outcome = evidence.outcome
    yield from outcome.findings
    if reason := _why_too_coarse(outcome, evidence.convergence):
        yield Finding("too-coarse", {"grid": outcome.grid.label, "reason": reason})
    elif evidence.vague_share > _OFTEN:
        yield Finding("inaccurate", {"grid": outcome.grid.label, "share": evidence.vague_share})
    if evidence.trusted_share < _MOSTLY_UNTRUSTED and evidence.widen is not None:
        yield Finding("set-edges" if outcome.is_of_sets else "edges", {"state": evidence.widen})
    if count := outcome.record.unsettled_nodes:
        yield Finding("minimizer-unsettled", {"minimizer": outcome.minimizer, "count": count})


def doubts_about(evidence: Evidence) -> list[Doubt]:
    return [
        Doubt(finding.code, MESSAGES[finding.code].format(**finding.facts))
        for finding in _findings(evidence)
    ]


def code_of(message: str) -> str:
    """Recognise a warning's code by its words, for a file that holds the words alone."""
    words = set(re.findall(r"[a-z]+", message))

    def shared(code: str) -> float:
        own = set(re.findall(r"[a-z]+", re.sub(r"{.*?}", "", MESSAGES[code])))
        return len(own & words) / len(own | words)

    return max(MESSAGES, key=shared)
