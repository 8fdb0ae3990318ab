"""The accuracy suite's problems, by name."""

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
    "Zermelo": least_time.zermelo(),
    "brachistochrone": least_time.brachistochrone(),
    "round a disc": least_time.round_a_disc(),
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
        "pendulum": transcribed.pendulum(),
        "turn at a wall": transcribed.wall(),
        "reactor": transcribed.reactor(),
        "chase": games.chase(),
        "crosswind": games.crosswind(),
        "quadratic game": games.quadratic(),
        "tracking": timed.tracking(),
        "behind a barrier": timed.behind_a_barrier(),
        "interception": timed.interception(),
        "be there": timed.be_there(),
    }
    | ECONOMICS
)
