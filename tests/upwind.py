"""Households by the implicit upwind scheme of Achdou, Han, Lasry, Lions and Moll (2022).

It shares nothing with bellmin: the first-order condition is by hand, and each step is a sparse LU.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

TWO_INCOMES = np.array([0.1, 0.2]), np.array([[-1.2, 1.2], [1.2, -1.2]])
STEP, DISCOUNT = 1000.0, 0.05


def diffusing_income(count):
    """Nodes and generator of dz = (0.15 - z) dt + 0.05 dW, reflected at 0.1 and 0.2."""
    z, k = np.linspace(0.1, 0.2, count, retstep=True)
    up, down = (np.maximum(side * (0.15 - z), 0) / k + 0.05**2 / (2 * k * k) for side in (1, -1))
    up[0], down[-1] = up[0] + down[0], down[-1] + up[-1]
    rates = sparse.diags([up[:-1], down[1:]], [1, -1])
    return z, rates - sparse.diags(np.ravel(rates.sum(axis=1)))


def households(wealth, r=0.03, incomes=TWO_INCOMES, tol=1e-8):
    """With the utility -1/c: the values, a row for each income, and the generator."""
    income, gaps = incomes[0][:, None] + r * wealth, np.diff(wealth)
    shocks = sparse.kron(incomes[1], sparse.identity(len(wealth)))
    values = -1 / (DISCOUNT * income)
    for _ in range(200):
        spending = 1 / np.sqrt(np.maximum(np.diff(values) / gaps, 1e-10))
        saving, borrowing = np.zeros((2, *values.shape))
        saving[:, :-1] = (income[:, :-1] - spending).clip(0)
        borrowing[:, 1:] = (spending - income[:, 1:]).clip(0)
        ahead, behind = (
            (saving / np.append(gaps, 1)).ravel(),
            (borrowing / np.append(1, gaps)).ravel(),
        )
        generator = shocks + sparse.diags([ahead[:-1], -(ahead + behind), behind[1:]], [1, 0, -1])
        matrix = (DISCOUNT + 1 / STEP) * sparse.identity(values.size) - generator
        right = values / STEP - 1 / (income - saving + borrowing)
        change = spsolve(matrix.tocsc(), right.ravel()).reshape(values.shape) - values
        values = values + change
        if np.abs(change).max() < tol:
            return values, generator
    raise RuntimeError("The values did not settle.")
