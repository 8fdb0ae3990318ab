import math

import click

from bellmin.cli import common


@click.command("query", short_help="Print the value and the control at a state.")
@click.argument("file")
@click.option(
    "--at",
    "places",
    required=True,
    multiple=True,
    metavar="X,Y,...",
    help="A state; may be repeated.",
)
@click.option("-t", "--time", type=float, help="By default 0; for a forward set, its horizon.")
@common.json_option
def command(file: str, places: tuple[str, ...], time: float | None, as_json: bool) -> None:
    """Print the value, the control, the estimated error and the trust at states of a solution.

    With --json, each state gives one line. A value that is not finite is null there, and "status"
    says whether the state is "infeasible" or "outside" the grid.
    """
    solution = common.find_solution(file)
    wins = getattr(solution, "wins", None)
    when = () if time is None else (time,)
    for x in [common.numbers(place, "--at", list(solution.state_names)) for place in places]:
        value, control = solution.value(x, *when), solution.control(x, *when).tolist()
        status = "outside" if math.isnan(value) else "infeasible" if math.isinf(value) else "ok"
        found = {"value": value, "control": control, "error": solution.error(x, *when)}
        trusted = solution.trusted(x, *when)
        found |= {"wins": wins(x, *when)} if wins else {}
        found |= {"stops": solution.stops(x, *when)} if solution._law.may_stop else {}
        if solution._law.outline.may_jump and solution.problem is not None:
            found["jump"] = solution.jump(x, *when).tolist()
        opposed = solution.disturbance_names if solution.problem is not None else ()
        found |= {"disturbance": solution.disturbance(x, *when).tolist()} if opposed else {}
        if as_json:
            common.print_json({"state": x, **found, "trusted": trusted, "status": status})
            continue
        from bellmin.model.user_function import named_point

        note = {"ok": "", "outside": " (outside the grid)", "infeasible": " (no admissible path)"}
        click.echo(f"state    {named_point(list(solution.state_names), x)}")
        click.echo(f"value    {value:.8g}{note[status]}")
        if wins:
            is_sure = abs(value - getattr(solution._law, "border", 0.0)) > found["error"]
            doubt = "" if is_sure else ", but within the error"
            click.echo(f"wins     {'yes' if found['wins'] else 'no'}{doubt}")
        if "stops" in found:
            click.echo(f"stops    {'yes' if found['stops'] else 'no'}")
        if "jump" in found:
            after = named_point(list(solution.state_names), found["jump"])
            click.echo(f"jumps    {'no' if found['jump'] == list(x) else f'to {after}'}")
        if control:
            click.echo(f"control  {named_point(solution.control_names, control)}")
        if opposed:
            click.echo(f"against  {named_point(opposed, found['disturbance'])}")
        click.echo(f"error    {found['error']:.2g}")
        click.echo(f"trusted  {'yes' if trusted else 'no: widen the ranges of the states'}")
