"""The accuracy suite's problems, by name."""

from dataclasses import replace

from accuracy import (
    along_walls,
    economics,
    games,
    least_time,
    one_state,
    regulators,
    timed,
    transcribed,
)


def _vague(case, reason):
    return replace(case, misses={"vague": reason})


_FAR_WORSE = "the coarser grids are far worse than their spacing would suggest"
CLOSED_FORMS = {
    "fishery": one_state.fishery(),
    "liquidation": one_state.liquidation(),
    "saver": one_state.saver(),
    "leaving an interval": one_state.leaving(),
    "Fuller": regulators.fuller(),
    "two masses": regulators.two_masses(),
    "circling": regulators.circling(),
    "sliding": regulators.sliding(),
    "double integrator": least_time.double_integrator(),
    "oscillator": least_time.oscillator(),
    "Zermelo": _vague(least_time.zermelo(), _FAR_WORSE),
    "brachistochrone": least_time.brachistochrone(),
    "round a disc": _vague(least_time.round_a_disc(), "a grazing path is charged for the worst"),
    "corridor": least_time.corridor(),
    "car to a pose": least_time.car(),
    "epidemic": along_walls.epidemic(),
    "soft landing": along_walls.soft_landing(),
    "lander": along_walls.lander(),
}
ECONOMICS = {
    "Merton": economics.merton(),
    "capped spending": economics.capped_spending(),
    "American put": economics.american_put(),
    "perpetual put": economics.perpetual_put(),
    "Huggett": economics.huggett(),
    "two regimes": economics.two_regimes(),
    "noisy hand": economics.noisy_hand(),
    "correlated": economics.correlated(),
    "shared source": economics.shared_source(),
}
CLASSICS = (
    CLOSED_FORMS
    | {
        "pendulum": _vague(transcribed.pendulum(), "the chain diffuses into steep fronts"),
        "turn at a wall": _vague(
            transcribed.wall(), "the grids converge faster than a border promises"
        ),
        "reactor": transcribed.reactor(),
        "chase": games.chase(),
        "crosswind": games.crosswind(),
        "quadratic game": games.quadratic(),
        "tracking": timed.tracking(),
        "behind a barrier": _vague(timed.behind_a_barrier(), "the error depends on luck in a cell"),
        "interception": timed.interception(),
        "be there": timed.be_there(),
    }
    | ECONOMICS
)
