"""The public interface as plain data: every name, argument and flag."""

import dataclasses
import inspect

import bellmin as bm
from bellmin.cli.main import cli


def _arguments(function):
    listed = inspect.signature(function).parameters.values()
    return [
        [
            each.name,
            each.kind.name,
            "required" if each.default is each.empty else repr(each.default),
        ]
        for each in listed
        if each.kind is not each.VAR_KEYWORD
    ]


def describe_interface():
    """Name -> its arguments, each as [name, kind, default]."""
    found = {}
    for name in bm.__all__:
        thing = getattr(bm, name)
        inherits_init = inspect.isclass(thing) and not inspect.isfunction(thing.__init__)
        # Users get solutions from `solve` or `load`; their constructors take private types.
        found[name] = [] if inherits_init or name.endswith("Solution") else _arguments(thing)
        if inspect.isclass(thing):
            for key, member in inspect.getmembers(thing):
                if not key.startswith("_") and not hasattr(Exception, key):
                    is_callable = inspect.isfunction(member) or inspect.ismethod(member)
                    found[f"{name}.{key}"] = _arguments(member) if is_callable else []
        if dataclasses.is_dataclass(thing):
            found |= {f"{name}.{field.name}": [] for field in dataclasses.fields(thing)}
    for name, command in cli.commands.items():
        found[f"bellmin {name}"] = [
            [flag, "flag" if getattr(each, "is_flag", False) else each.param_type_name, need]
            for each in command.params
            for need in ["required" if each.required else "optional"]
            for flag in each.opts + each.secondary_opts
        ]
    return found
