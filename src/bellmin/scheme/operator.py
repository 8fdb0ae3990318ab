"""The discrete equation on one grid. At every node that is not fixed,

    discount V = min over u of { beta sum_i (a_i f_i^+ + b_i f_i^-) + l + terms } + source,

or else V is its upper limit, if that is less; and floor <= V <= ceiling.

This is the paper's semi-Lagrangian scheme with linear interpolation on the simplices around a
node, where beta = 1 - discount h. An `Operator` holds its four independent parts and never
changes: `dataclasses.replace` makes a variant. `scheme.evaluation` applies one to an array.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from bellmin.grid.grid import Grid
from bellmin.minimizers.local import Batch
from bellmin.model.arrays import Array
from bellmin.model.tolerances import ROUNDING
from bellmin.scheme.border import Border
from bellmin.scheme.correlation import Covariance
from bellmin.scheme.local_model import LocalModel
from bellmin.scheme.tables import Tables


@dataclass(frozen=True)
class CutCells:
    """A target's boundary between nodes."""

    level: Array  # the target's function
    terminal: Array  # the cost paid there; empty for none
    terminal_at: Callable[[float], Array] | None = None  # if that cost takes the time
    held_terminal: Array | None = None  # at a pass's reference, if it depends on the values


@dataclass(frozen=True)
class Correction:
    """Order 2, held fixed at a reference array (see `slopes` and `correction`)."""

    reference: Array
    flat: float  # a first difference that is too small to divide by
    shares: Array  # of the added part, at each node
    damping: Array  # the rate at which each node is drawn to the reference


@dataclass(frozen=True)
class Stencil:
    """How slopes are taken. At order 2 with no `correction`, it comes from the array itself."""

    order: int
    beta: float
    barriers: Array  # for each axis, a slope that outweighs any cost
    edge_slopes: Array  # the slope of a closed side: the barrier, or 0 to clamp
    cuts: CutCells | None = None
    border: Border | None = None
    correction: Correction | None = None
    # For each side of each axis, the sorted nodes at which the edge clamps whatever the above says.
    clamped: tuple[Array, ...] = ()


# A term at one node: given the `Node`, the slopes' `Rule` and the `Motion`, it returns the last
# with its own part added. Equal formulas share a kernel.
TermFormula = Callable[[Any, Any, Any], Any]


class Part(Protocol):
    """What an operator needs of a term, once it is on the grid. See `terms.term`."""

    sigma: Tables | None
    covariance: Covariance | None
    links: int
    jumps: int
    is_far: bool
    fades: bool

    @property
    def description(self) -> str: ...

    def fused(self, operator: "Operator") -> tuple[TermFormula, dict[Any, Any]] | None: ...

    def for_chances(self) -> "Part": ...

    def held_at(self, operator: "Operator", values: Array) -> "Part": ...

    def seeing(self, operator: "Operator", values: Array, at_once: bool) -> "Operator": ...

    def jump(self, operator: "Operator", values: Array) -> None: ...

    def leaving(self, operator: "Operator", values: Array) -> Any: ...

    def prepare(
        self, operator: "Operator", values: Array, closed: Array, batch: Batch, span: slice
    ) -> None: ...

    def add(self, operator: "Operator", values: Array, scratch: Any, span: slice) -> None: ...

    def fastest(self, grid: Grid) -> float: ...


@dataclass(frozen=True)
class Terms:
    """The terms beside the flow and the cost."""

    discount: float = 0.0
    source: float = 0.0
    parts: tuple[Part, ...] = ()

    @functools.cached_property
    def diffusions(self) -> tuple[Part, ...]:
        return tuple(part for part in self.parts if part.sigma is not None)

    @property
    def noise(self) -> Tables | None:
        return self.diffusions[0].sigma if self.diffusions else None

    @property
    def covariance(self) -> Covariance | None:
        return self.diffusions[0].covariance if self.diffusions else None

    @functools.cached_property
    def links(self) -> tuple[int, int]:
        """How many a node has, and how many of them are jumps."""
        return sum(part.links for part in self.parts), sum(part.jumps for part in self.parts)

    @property
    def is_far(self) -> bool:
        return any(part.is_far for part in self.parts)


@dataclass(frozen=True)
class Limits:
    """What is known before any solve."""

    fixed: Array  # the nodes whose values are given
    floor: float = -math.inf
    ceiling: float = math.inf
    upper: Array | None = None  # a ceiling at each node, which the solution may press against
    upper_at: Callable[[float], Array] | None = None  # if that takes the time
    leaping: Array | None = None  # the nodes that must jump at once
    resting: Array | None = None  # those of them that a jump leaves in place, so that nothing moves


@dataclass(frozen=True)
class Operator:
    grid: Grid
    stencil: Stencil
    hamiltonian: LocalModel
    terms: Terms
    limits: Limits = field(repr=False)

    @functools.cached_property
    def inverses(self) -> Array:
        """beta / k, for each axis."""
        return self.stencil.beta / self.grid.spacing

    def at_order(self, order: int, correction: Correction | None = None) -> "Operator":
        stencil = replace(self.stencil, order=order, correction=correction)
        return Operator(self.grid, stencil, self.hamiltonian, self.terms, self.limits)

    def when(self, t: float) -> "Operator":
        """The same operator with the dynamics and the costs of this time."""
        found, cuts = self, self.stencil.cuts
        if self.hamiltonian.time is not None:
            found = replace(found, hamiltonian=replace(self.hamiltonian, time=t))
        if cuts is not None and cuts.terminal_at is not None:
            cuts = replace(cuts, terminal=cuts.terminal_at(t))
            found = replace(found, stencil=replace(self.stencil, cuts=cuts))
        return found

    def within(self, floor: float, ceiling: float) -> "Operator":
        return replace(self, limits=replace(self.limits, floor=floor, ceiling=ceiling))

    def with_term(self, term: Part) -> "Operator":
        return replace(self, terms=replace(self.terms, parts=(*self.terms.parts, term)))

    def with_part(self, old: Part, new: Part) -> "Operator":
        parts = tuple(new if part is old else part for part in self.terms.parts)
        return replace(self, terms=replace(self.terms, parts=parts))

    def held_at(self, reference: Array) -> "Operator":
        """This and the next two do for all its terms what `Term` describes."""
        parts = tuple(part.held_at(self, reference) for part in self.terms.parts)
        return (
            replace(self, terms=replace(self.terms, parts=parts)) if self.terms.links[1] else self
        )

    def seeing(self, values: Array, at_once: bool = True) -> "Operator":
        found = self
        for part in self.terms.parts:
            found = part.seeing(found, values, at_once)
        return found

    def jump(self, values: Array) -> None:
        for part in self.terms.parts:
            part.jump(self, values)

    def without_upper(self) -> "Operator":
        if self.limits.upper is None:
            return self
        return replace(self, limits=replace(self.limits, upper=None, upper_at=None))

    def confined(self, blocked: Array, risk: Array, caution: float) -> "Operator":
        """The same with these nodes forbidden too, and the border's rule around them."""
        if not self.grid.count(blocked):
            return self
        stencil = replace(self.stencil, border=Border.of(self.grid, blocked, risk, caution))
        limits = replace(self.limits, fixed=self.limits.fixed | blocked)
        return replace(self, stencil=stencil, limits=limits)

    def noisy_axes(self) -> Array:
        if self.terms.noise is None:
            return np.zeros(self.grid.dimension, dtype=bool)
        return self.grid.ranks.max(np.array([row.any() for row in self.terms.noise.rows()]))

    def shaken(self, axis: int) -> Array:
        """The nodes at which there is noise along an axis."""
        if self.terms.noise is None:
            return np.zeros(self.grid.size, dtype=bool)
        sigma = self.terms.noise.rows()[axis]
        return np.broadcast_to(
            sigma > ROUNDING * self.grid.ranks.max(sigma.max()), self.grid.shape
        ).ravel()

    def diffusion_rate(self) -> float:
        """The highest rate at which the terms make the chain leave a node."""
        return sum(part.fastest(self.grid) for part in self.terms.parts)
