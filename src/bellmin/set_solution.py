"""What the solve of a `Reachability` returns."""

from typing import Any

from bellmin.feedback.choices import Choices
from bellmin.feedback.sets.law import SetLaw
from bellmin.feedback.simulation import simulate
from bellmin.model.arrays import Array
from bellmin.solution import Solution, as_trajectories


class SetSolution(Solution):
    """A `Solution` that knows who wins, and can filter another controller.

    The time t is 0 by default; for a forward set it is the horizon, as are `values`.
    """

    _law: SetLaw
    _calling: SetLaw
    _steering: SetLaw

    def value(self, x: Any, t: float | None = None) -> Any:
        """The value as `Reachability` defines it; NaN outside the grid."""
        return self._law.value(x, t)

    def wins(self, x: Any, t: float | None = None) -> Any:
        """Whether x is safe, can reach the set, or can be reached. False outside the grid.

        Where the value is nearer to 0 than its `error`, it could be either.
        """
        return self._law.wins(x, t)

    def control(self, x: Any, t: float | None = None) -> Array:
        """The best control at x; for a forward set, the one with which the best path arrives."""
        return self._steering.control(x, t)

    def gradient(self, x: Any, t: float | None = None) -> Array:
        """The value's gradient; at a kink, that of the side which the control takes."""
        return self._law.gradient(x, t)

    def disturbance(self, x: Any, t: float | None = None, u: Any = None) -> Array:
        """The worst disturbance against the control u, by default the law's own."""
        return self._steering.disturbance(x, t, u)

    def filter(
        self, x: Any, u: Any, t: float | None = None, margin: float = 0.0, rate: float | None = None
    ) -> Array:
        """The admissible control nearest to u that keeps winning; if none does, the law's.

        For `avoid`, that is dV/dt >= -rate (V - margin) under every disturbance; for `reach`, the
        same of -V. Give a margin above the `error` near the set's boundary.
        rate: how fast the state may close in on the margin; by default, 8 over the least time in
            which it can cross the grid. Keep it below 1 over your controller's period.
        """
        return self._steering.filter(x, u, t, margin, rate)

    def error(self, x: Any, t: float | None = None) -> Any:
        """The estimated error of `value(x, t)`."""
        return self._law.error(x, t)

    def trusted(self, x: Any, t: float | None = None) -> Any:
        """Whether the edges of the states' windows leave the answer at x unaffected."""
        return self._law.trusted(x, t)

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
        A trajectory's `cost` is its score so far, such as the least `avoid`.
        """
        noises = process_noise, measurement_noise
        given = Choices(disturbance, policy, *noises, open_loop, margin, rate)
        return as_trajectories(simulate(self._calling, x0, (start_time, duration, dt), given, seed))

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
