"""Aiyagari's economy, after a fall in productivity that nobody expected.

Households save against a loss of income, and firms rent their savings as capital. Prices follow
from the path of capital, and that path from what the households do at those prices. It is found by
iteration: solve for a guessed path, move the population under the law, and mix the two.
"""

import numpy as np
from scipy.optimize import anderson, brentq

import bellmin as bm

LABOUR, DEPRECIATION, YEARS = 1.5, 0.05, 200.0
STATES = {"wealth": bm.Walls(0, 20), "skill": bm.Markov([1, 2], [[0, 1 / 3], [1 / 3, 0]])}
FOCUS = {"wealth": (0, 100)}  # Nearly all of the wealth is below 2, and much of it is at 0.


def prices(capital, productivity):
    """The rate of interest and the wage."""
    output = productivity * capital ** (1 / 3) * LABOUR ** (2 / 3)
    return output / capital / 3 - DEPRECIATION, 2 / 3 * output / LABOUR


def households(dynamics, **more):
    return bm.Problem(
        states=STATES,
        controls=bm.Box({"spending": (0.001, 3)}),
        dynamics=dynamics,
        cost=lambda x, u: -1 / u[0],
        discount=0.05,
        maximize=True,
        **more,
    )


def wealth_of(solution, masses):
    return np.tensordot(solution.axes[0], masses.sum(axis=1), 1)


def at_rest(nodes):
    """The households' solution at the capital which they then hold."""
    found = {}

    def excess(capital):
        interest, wage = prices(capital, 0.1)
        problem = households(lambda x, u: [wage * x[1] + interest * x[0] - u[0], 0])
        found["law"] = bm.solve(problem, nodes, focus=FOCUS, initial=found.get("law"))
        return wealth_of(found["law"], found["law"].distribution()) - capital

    brentq(excess, 0.295, 0.32, xtol=1e-7)
    return found["law"]


def transition(nodes=101, knots=41, tolerance=2e-5):
    """Times, the capital at each, and a function that gives its error at those prices."""
    rest, times = at_rest(nodes), YEARS * np.linspace(0, 1, knots) ** 3
    start, found = rest.distribution(), {}

    def at_rest_again(x):
        low, high = (np.interp(x[0], rest.axes[0], values) for values in rest.values.T)
        return np.where(x[1] == 1, low, high)

    def excess(capital):
        def dynamics(x, u, t):
            productivity = 0.1 * (1 - 0.03 * np.exp(-0.2 * t))
            interest, wage = prices(np.interp(t, times, capital), productivity)
            return [wage * x[1] + interest * x[0] - u[0], 0]

        problem = households(dynamics, horizon=YEARS, terminal_cost=at_rest_again)
        found["law"] = law = bm.solve(problem, nodes, focus=FOCUS)
        return wealth_of(law, law.distribution(times, start)) - capital

    guess = np.full(knots, wealth_of(rest, start))
    capital = anderson(excess, guess, alpha=0.1, M=15, f_tol=tolerance, line_search=None)
    return times, capital, lambda: found["law"].expectation(lambda x: x[0], times, start)[1]


if __name__ == "__main__":
    years, path, errors = transition()
    for t, capital, error in np.transpose([years, path, errors()])[::4]:
        print(f"year {t:6.2f}: capital {capital:.5f}, with an error below {error:.1g}")
