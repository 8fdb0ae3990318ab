"""Aiyagari's transition by the implicit upwind scheme and its adjoint (Achdou and others, 2022).

It shares nothing with bellmin. With the two skills side by side, each step is one banded solve.
"""

import numpy as np
from scipy.linalg import solve_banded
from scipy.optimize import anderson, brentq

SKILLS, SWITCHING, DISCOUNT, YEARS = np.array([1.0, 2.0]), 1 / 3, 0.05, 200.0


def prices(capital, productivity):
    output = productivity * capital ** (1 / 3) * 1.5 ** (2 / 3)
    return output / capital / 3 - 0.05, 2 / 3 * output / 1.5


def _policy(wealth, values, interest, wage):
    """The reward; and the rates of going ahead and behind. Each has a column for each skill."""
    income, gaps = wage * SKILLS + interest * wealth[:, None], np.diff(wealth)[:, None]
    spending = 1 / np.sqrt(np.maximum(np.diff(values, axis=0) / gaps, 1e-10))
    saving, borrowing = np.zeros((2, *values.shape))
    saving[:-1], borrowing[1:] = (income[:-1] - spending).clip(0), (spending - income[1:]).clip(0)
    reward = -1 / (income - saving + borrowing)
    saving[:-1] /= gaps
    borrowing[1:] /= gaps
    return reward, (saving.ravel(), borrowing.ravel())


def _solve(rates, shift, right, adjoint=False):
    """With the matrix shift - A, or with its transpose."""
    (ahead, behind), band = rates, np.zeros((5, right.size))
    band[2] = shift + ahead + behind + SWITCHING
    band[1, 1::2] = band[3, ::2] = -SWITCHING
    if adjoint:
        band[0], band[4] = -behind, -ahead
    else:
        band[0, 2:], band[4, :-2] = -ahead[:-2], -behind[2:]
    return solve_banded((2, 2), band, right.ravel(), True, False, False).reshape(right.shape)


def at_rest(wealth):
    """The values and the masses."""
    found = {"values": -1 / (DISCOUNT * (0.04 * SKILLS + 0.045 * wealth[:, None]))}

    def excess(capital):
        for _ in range(100):
            reward, rates = _policy(wealth, old := found["values"], *prices(capital, 0.1))
            found["values"] = _solve(rates, DISCOUNT + 1e-3, reward + 1e-3 * old)
            if np.abs(found["values"] - old).max() < 1e-6:
                break
        masses = _solve(rates, 1e-9, np.ones_like(old), adjoint=True)
        masses = _solve(rates, 1e-9, masses, adjoint=True)
        found["masses"] = masses / masses.sum()
        return wealth @ found["masses"].sum(axis=1) - capital

    brentq(excess, 0.295, 0.32, xtol=1e-7)
    return found["values"], found["masses"]


def transition(wealth, steps, knots=41, tolerance=2e-5):
    """Times, and the capital at each. There are so many `steps` from one to the next."""
    (last, start), count = at_rest(wealth), (knots - 1) * steps
    clock = YEARS * np.linspace(0, 1, count + 1) ** 3
    times, lengths = clock[::steps], np.diff(clock)

    def excess(capital):
        paths = prices(np.interp(clock, times, capital), 0.1 * (1 - 0.03 * np.exp(-0.2 * clock)))
        values, masses, chains, held = last, start, [], [wealth @ start.sum(axis=1)]
        for k in reversed(range(count)):
            reward, rates = _policy(wealth, values, paths[0][k], paths[1][k])
            values = _solve(rates, DISCOUNT + 1 / lengths[k], reward + values / lengths[k])
            chains.append(rates)
        for rates, length in zip(reversed(chains), lengths, strict=True):
            masses = _solve(rates, 1 / length, masses / length, adjoint=True)
            held.append(wealth @ masses.sum(axis=1))
        return np.array(held[::steps]) - capital

    guess = np.full(knots, wealth @ start.sum(axis=1))
    return times, anderson(excess, guess, alpha=0.1, M=15, f_tol=tolerance, line_search=None)
