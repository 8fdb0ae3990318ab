"""Seeded random local problems, and two slow, independent ways to minimise them."""

import itertools
from dataclasses import dataclass

import clarabel
import numpy as np
import scipy.sparse as sparse

import bellmin as bm
from bellmin.minimizers.choose import Convexity, structured_minimizer
from bellmin.minimizers.local import Batch
from bellmin.minimizers.settings import checked_settings


@dataclass
class Local:
    """n problems on one control set. The last axis of every array counts them."""

    controls: object
    a: np.ndarray
    b: np.ndarray
    gain: np.ndarray
    drift: np.ndarray
    square: np.ndarray
    linear: np.ndarray
    l1: np.ndarray

    def value(self, u):
        """The objective at controls of shape (m, trials, n)."""
        f = np.einsum("ijn,jtn->itn", self.gain, u) + self.drift[:, None]
        moving = self.a[:, None] * np.maximum(f, 0) + self.b[:, None] * np.maximum(-f, 0)
        cost = 0.5 * np.einsum("jtn,jkn,ktn->tn", u, self.square, u)
        cost += (self.linear[:, None] * u + self.l1[:, None] * np.abs(u)).sum(axis=0)
        return moving.sum(axis=0) + cost

    def solve(self, method="exact", start=0.0):
        """Returns the minimiser's name, controls, values and iteration counts."""
        d, m, n = self.gain.shape
        table = np.zeros((d + m + 1, m + 1, n))
        table[:d, :m], table[:d, m] = self.gain, self.drift
        table[d:-1, :m], table[d:-1, m], table[-1, :m] = self.square, self.linear, self.l1
        seen = {np.zeros(n).tobytes(): 0}
        slots = [seen.setdefault((row + 0.0).tobytes(), len(seen)) for row in table.reshape(-1, n)]
        slots, rows = np.reshape(slots, (-1, m + 1)), [np.frombuffer(key) for key in seen]
        settings = checked_settings(method)
        minimizer = structured_minimizer(settings, slots, self.controls, Convexity.of(slots, rows))
        batch = Batch(d, m, len(rows), n)
        batch.coefficients[:], batch.control[:] = rows, start
        batch.slopes[0::2], batch.slopes[1::2] = self.a, self.b
        minimizer(batch)
        assert np.allclose(self.controls.project(batch.control), batch.control, rtol=0, atol=1e-14)
        value = self.value(batch.control[:, None])[0]
        return minimizer.name, batch.control, value, batch.iterations

    def dense_search(self, rng, trials=3000):
        m, n = self.linear.shape
        lo, hi = self.controls.lower[:, None, None], self.controls.upper[:, None, None]
        best = np.broadcast_to((lo + hi) / 2, (m, 1, n))
        for reach in (0.7, 0.1, 0.01, 1e-3):
            u = best + reach * (hi - lo) * rng.uniform(-1, 1, (m, trials, 1))
            u = np.where(rng.random((m, trials, 1)) < 0.1, 0, u)
            u = np.hstack([best, self.controls.project(u.reshape(m, -1)).reshape(u.shape)])
            best = u[:, self.value(u).argmin(axis=0), np.arange(n)][:, None]
        return self.value(best)[0]

    def clarabel_per_sector(self, n):
        """Problem n as one cone program a sector, in (u, t) with t >= |u|."""
        d, m, _ = self.gain.shape
        gain, drift, eye, none = self.gain[..., n], self.drift[:, n], np.eye(m), np.zeros((m, m))
        square = sparse.csc_matrix(np.triu(np.block([[self.square[..., n], none], [none, none]])))
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        least = np.inf
        for signs in map(np.array, itertools.product((1, -1), repeat=d)):
            slope = np.where(signs > 0, self.a[:, n], -self.b[:, n])
            rows = [[-signs[:, None] * gain, np.zeros((d, m))], [eye, -eye], [-eye, -eye]]
            rows += [[eye, none], [-eye, none], [none, eye]]
            right = [signs * drift, np.zeros(2 * m), self.controls.upper, -self.controls.lower]
            right += [np.full(m, 10.0)]
            cones = [clarabel.NonnegativeConeT(d + 5 * m)]
            if isinstance(self.controls, bm.Ball):
                rows += [[np.zeros((1, m))] * 2, [eye, none]]
                right += [[self.controls.radius], np.zeros(m)]
                cones += [clarabel.SecondOrderConeT(m + 1)]
            linear = np.r_[self.linear[:, n] + slope @ gain, self.l1[:, n]]
            matrix = sparse.csc_matrix(np.block(rows))
            program = square, linear, matrix, np.concatenate(right), cones, settings
            found = clarabel.DefaultSolver(*program).solve()
            if str(found.status) == "Solved":
                least = min(least, found.obj_val + slope @ drift)
        return least


def random_local(rng, n, d, m, shape, gain="full", square="full", l1=True, drift=True, ties=False):
    def draw(*size):
        return rng.integers(-2, 3, (*size, n)) / 2 if ties else rng.normal(size=(*size, n))

    names = [f"u{j}" for j in range(m)]
    lower = rng.choice([-1.0, -0.5, 0.0, 0.25], m)
    box = {name: (lo, lo + rng.choice([0.5, 1, 2])) for name, lo in zip(names, lower, strict=True)}
    controls = bm.Ball(names, rng.choice([0.5, 1, 2])) if shape == "ball" else bm.Box(box)
    pattern = np.ones((d, m)) if gain == "full" else np.eye(m)[np.arange(d) % m]
    eye, root = np.eye(m)[:, :, None], draw(m, m)
    squares = {
        "zero": 0 * root,
        "identity": eye * np.abs(draw()),
        "diagonal": eye * np.abs(root),
        "singular": root[:, :1] * root[:, 0],
        "full": np.einsum("jan,kan->jkn", root, root) + 0.05 * eye,
        "indefinite": root + root.transpose(1, 0, 2),
        "bilinear": (root + root.transpose(1, 0, 2)) * (1 - eye),
    }
    gains = draw(d, m) * pattern[:, :, None]
    rest = draw(d) * drift, squares[square], draw(m), np.abs(draw(m)) * l1
    return Local(controls, draw(d), draw(d), gains, *rest)
