"""Fit the weights of the error's parts to one half of the generated families, and write them.

A solve has two ratios: of the error to the estimate at its 96th percentile, which must be below 1,
and of their medians the other way round, which should be below `SHARP`. The loss is a smooth count
of the solves that fail either, in which a silent miss counts as many vague estimates.
"""

import re
from pathlib import Path

import numpy as np
from accuracy.families import FITTED
from accuracy.scoring import SHARP
from accuracy.survey import SEEDS, TINY, report, survey
from scipy.optimize import minimize
from scipy.special import expit

from bellmin.model import weights

A_MISS, PERCENTILE, STATES = 4, 96, 200
USUAL = np.log(0.5)  # A weight that no solve depends on is drawn to this.


def _tables(solves):
    """The true errors, what is known of the estimate, and its parts; by solve and state."""

    def rows(read):
        return np.array([np.resize(read(each)[each.counted], STATES) for each in solves])

    parts = np.array(
        [rows(lambda s, k=k: s.parts.get(k, np.zeros_like(s.wrong))) for k in weights.WEIGHTS]
    )
    known = rows(lambda s: s.error) - np.tensordot([*weights.WEIGHTS.values()], parts, 1)
    return rows(lambda s: s.wrong), np.maximum(known, 1e-15), parts


def fitted(solves):
    wrong, known, parts = _tables([each for each in solves if each.claims_to_cover])
    least = np.maximum(SHARP * np.median(wrong, axis=1), TINY)

    def loss(logs):
        error = known + np.tensordot(np.exp(logs), parts, 1)
        short = np.log(np.percentile(wrong / error, PERCENTILE, axis=1) + 1e-30)
        vague = np.log(np.median(error, axis=1) / least)
        # The gentle terms give a slope where the counts are level.
        misses = expit(4 * short + 0.6) + 0.1 * np.logaddexp(0, 3 * short).clip(0, 6)
        counts = A_MISS * misses + expit(2.5 * vague) + 0.15 * np.logaddexp(0, vague + 1.2)
        return counts.sum() + np.sum((logs - USUAL) ** 2)

    # What is measured directly must count in full.
    bounds = [(0 if name == "measured" else -5, 3) for name in weights.WEIGHTS]
    found = minimize(
        loss, np.zeros(len(parts)), method="L-BFGS-B", bounds=bounds, options={"eps": 1e-3}
    )
    return dict(zip(weights.WEIGHTS, np.exp(found.x), strict=True))


def main():
    solves, refusals = survey(FITTED, count=2 * SEEDS)
    print("With the weights as they were:")
    report(solves, refusals)
    text = (path := Path(weights.__file__)).read_text()
    for name, weight in fitted(solves).items():
        text = re.sub(f'"{name}": .*,', f'"{name}": {float(f"{weight:.2g}")},', text)
        print(f"{name}: {weights.WEIGHTS[name]} -> {weight:.2g}")
    path.write_text(text)


if __name__ == "__main__":
    main()
