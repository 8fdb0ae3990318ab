"""A program written against a release keeps working."""

import json
from pathlib import Path

import pytest
from interface import describe_interface

RELEASED = {
    path.parent.name: json.loads(path.read_text())
    for path in sorted(Path(__file__).parents[1].glob("data/*/interface.json"))
}
TODAY = describe_interface()


@pytest.mark.parametrize(
    ("release", "name"), [(release, name) for release in RELEASED for name in RELEASED[release]]
)
def test_every_released_name_argument_and_flag_is_kept(release, name):
    then, now = RELEASED[release][name], TODAY[name]
    # A call that gave a required argument works as before once that has a default.
    now = [[*each[:2], "required"] if [*each[:2], "required"] in then else each for each in now]
    assert [entry for entry in then if entry not in now] == []
    assert [entry for entry in now if entry not in then and entry[2] == "required"] == []
    positional = [entry for entry in then if entry[1] in ("POSITIONAL_OR_KEYWORD", "argument")]
    assert [entry for entry in now if entry in then or entry[1] == "POSITIONAL_OR_KEYWORD"][
        : len(positional)
    ] == then[: len(positional)]
