"""What the solve of a `Reachability` returns."""

from typing import Any

from bellmin.feedback.as_stated import filtered, indexed, stated_runs
from bellmin.feedback.choices import Choices
from bellmin.feedback.sets.chances import checked_confidence
from bellmin.feedback.sets.winning import Winning
from bellmin.model.arrays import Array
from bellmin.solution import Solution, as_trajectories


class SetSolution(Solution):
    """A `Solution` that knows who wins, and can filter another controller.

    The time t is 0 by default; for a forward set it is the horizon, as are `values`.
    """

    _law: Winning
    _calling: Winning
    _steering: Winning

    def value(self, x: Any, t: Any = None) -> Any:
        """The value as `Reachability` defines it, or the probability; NaN outside the grid."""
        return super().value(x, t)

    def wins(self, x: Any, t: float | None = None, confidence: float = 0.95) -> Any:
        """Whether x is safe, can reach the set, or can be reached. False outside the grid.

        Under chance, the probability of that must be at least the `confidence`. Where the value
        is nearer to the border than its `error`, it could be either.
        """
        return self._law.wins(indexed(self._law, x), t, checked_confidence(confidence))

    def control(self, x: Any, t: Any = None) -> Array:
        """The best control at x; for a forward set, the one with which the best path arrives."""
        return super().control(x, t)

    def gradient(self, x: Any, t: Any = None) -> Array:
        """The value's gradient; at a kink, that of the side which the control takes."""
        return super().gradient(x, t)

    def disturbance(self, x: Any, t: Any = None, u: Any = None) -> Array:
        """The worst disturbance against the control u, by default the law's own."""
        return super().disturbance(x, t, u)

    def filter(
        self,
        x: Any,
        u: Any,
        t: float | None = None,
        margin: float = 0.0,
        rate: float | None = None,
    ) -> Array:
        """The admissible control nearest to u that keeps winning; if none does, the law's.

        For `avoid`, that is dV/dt >= -rate (V - margin) under every disturbance; for `reach`, the
        same of -V. Under chance it is the same of the probability's mean.

        margin: give one above the `error` near the set's boundary. Under chance it is the
            probability below which the law takes over.
        rate: how fast the state may close in on the margin; by default, 8 over the least time in
            which it can cross the grid. Keep it below 1 over your controller's period.
        """
        return filtered(self._steering, x, u, t, margin, rate)

    def error(self, x: Any, t: Any = None) -> Any:
        """The estimated error of `value(x, t)`."""
        return super().error(x, t)

    def trusted(self, x: Any, t: Any = None) -> Any:
        """Whether the edges of the states' windows leave the answer at x unaffected."""
        return super().trusted(x, t)

    def achieved(self, x: Any, t: float = 0.0) -> Any:
        """What `value` promises, as the law really gets it against the worst disturbance."""
        return super().achieved(x, t)

    def simulate(
        self,
        x0: Any,
        duration: float | None = None,
        *,
        dt: float | None = None,
        process_noise: Any = None,
        measurement_noise: Any = None,
        open_loop: bool = False,
        seed: int | None = None,
        start_time: float = 0.0,
        disturbance: Any = "worst",
        policy: Any = None,
        margin: float = 0.0,
        rate: float | None = None,
    ) -> Any:
        """Play from x0, as `Solution.simulate` does, until "blocked", "reached" or "left".

        disturbance: "worst", "random", or a function of (x, t).
        policy: a function of (x, t) in place of the law, behind `filter` and its two options.
        A trajectory's `cost` is its score so far, such as the least `avoid`. Under chance it
        ends at 1 for a run that wins, and at 0 for one that loses.
        """
        noises = process_noise, measurement_noise
        given = Choices(disturbance, policy, *noises, open_loop, margin, rate)
        return as_trajectories(
            stated_runs(self._calling, x0, (start_time, duration, dt), given, seed)
        )

    def plot(self, at: dict[str, float] | None = None, t: float | None = None) -> Any:  # type: ignore[override]
        """A figure of the value, the set's boundary and the controls. `at` fixes other states."""
        from bellmin.output.set_plots import plot_sets

        return plot_sets(self._law, at, t)

    def to_control(self, margin: float | None = None, rate: float | None = None) -> Any:
        """The law as a python-control system. With a margin, it is the filter.

        That one's further inputs are the wanted controls, with "_wanted" after their names.
        """
        from bellmin.output.exports import to_control

        return to_control(self._calling, margin, rate)
