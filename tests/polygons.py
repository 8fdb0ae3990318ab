"""Shortest paths among rectangles, from the graph of which corner sees which."""

import functools

import numpy as np
from scipy.sparse.csgraph import dijkstra


class Rectangles:
    """Each is (centre x, centre y, half length, half width, angle). The width may be 0."""

    def __init__(self, boxes, goal, half=1.0):
        self.boxes, self.goal, self.half = np.array(boxes, float), np.array(goal, float), half

    @classmethod
    def random(cls, rng, count=6, thinnest=0.0):
        boxes = rng.uniform([-0.6, -0.6, 0.1, -0.05, 0], [0.6, 0.6, 0.35, 0.12, 3.2], (count, 5))
        boxes[:, 3] = np.maximum(boxes[:, 3], thinnest)
        while (found := cls(boxes, rng.uniform(-0.9, 0.9, 2))).distance(found.goal) < 0.02:
            pass
        return found

    @staticmethod
    def _local(box, x):
        c, s, dx, dy = np.cos(box[4]), np.sin(box[4]), x[0] - box[0], x[1] - box[1]
        return c * dx + s * dy, c * dy - s * dx

    def _gaps(self, x):
        for box in self.boxes:
            along, across = self._local(box, x)
            yield abs(along) - box[2], abs(across) - box[3]

    def distance(self, x):
        each = (
            np.hypot(np.maximum(a, 0), np.maximum(b, 0)) + np.minimum(np.maximum(a, b), 0)
            for a, b in self._gaps(x)
        )
        return functools.reduce(np.minimum, each)

    def by_sides(self, x):
        """Another function of the same set, with square contours."""
        return functools.reduce(np.minimum, (np.maximum(a, b) for a, b in self._gaps(x)))

    def _length(self, x, y):
        """Of the line between, or inf where it meets a rectangle."""
        clear = True
        for box in self.boxes:
            enter, leave = 0.0, 1.0
            for p, q, half in zip(self._local(box, x), self._local(box, y), box[2:4], strict=True):
                with np.errstate(all="ignore"):
                    ends = (-half - 1e-9 - p) / (q - p), (half + 1e-9 - p) / (q - p)
                enter, leave = np.fmax(enter, np.minimum(*ends)), np.fmin(leave, np.maximum(*ends))
            clear &= enter > leave
        return np.where(clear, np.hypot(x[0] - y[0], x[1] - y[1]), np.inf)

    def value(self, x):
        corners = [self.goal]
        for cx, cy, a, b, angle in self.boxes:
            turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            sides = [(i * (a + 1e-7), j * (b + 1e-7)) for i in (-1, 1) for j in (-1, 1)]
            corners += [(cx, cy) + turn @ side for side in sides]
        corners = np.array([each for each in corners if np.abs(each).max() < self.half]).T
        known = dijkstra(self._length(corners[:, :, None], corners[:, None]), indices=0)
        return functools.reduce(
            np.minimum, (v + self._length(x, at) for v, at in zip(known, corners.T, strict=True))
        )
