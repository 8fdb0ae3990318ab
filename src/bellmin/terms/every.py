"""The list of all terms."""

from bellmin.model.functions import Functions, FunctionSet
from bellmin.terms.discount import VaryingDiscount
from bellmin.terms.jumps.instant import InstantJumps
from bellmin.terms.jumps.random import RandomJumps
from bellmin.terms.jumps.timed import TimedJumps
from bellmin.terms.markov import MarkovJumps
from bellmin.terms.noise import Noise
from bellmin.terms.shocks import ShockDraws
from bellmin.terms.stopping import Stopping
from bellmin.terms.term import Term

TERMS: tuple[type[Term], ...] = (
    Noise,
    MarkovJumps,
    ShockDraws,
    VaryingDiscount,
    RandomJumps,
    TimedJumps,
    InstantJumps,
    Stopping,
)
MARKS = tuple(name for term in TERMS for name in term.MARKS)


def terms_of(functions: FunctionSet) -> list[Term]:
    if not isinstance(functions, Functions):
        return []
    return [found for term in TERMS if (found := term.of(functions)) is not None]
