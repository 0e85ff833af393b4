"""Form fields and command-line flags, both made from the settings' one definition.

Projects store a field by its setting's name, and a choice by its place in the list. So neither may change.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyworkflow.protocol import params

from spectralchain.settings import Settings, describe, flag

_FIELDS = {bool: params.BooleanParam, int: params.IntParam, float: params.FloatParam, str: params.StringParam}


def add_settings(form: Any, group: type[Settings], only: Sequence[str] = (), condition: str | None = None) -> None:
    for name, default, about in describe(group):
        if only and name not in only:
            continue
        level = params.LEVEL_ADVANCED if about.advanced else params.LEVEL_NORMAL
        shared = {"label": about.label, "help": about.help, "expertLevel": level, "condition": condition}
        if about.choices:
            choices = list(about.choices)
            form.addParam(name, params.EnumParam, choices=choices, default=choices.index(default), **shared)
        else:
            form.addParam(name, _FIELDS[about.kind], default=default, allowsNull=default is None, **shared)


def settings_of(protocol: Any, group: type[Settings]) -> Any:
    """The group's record from the form. An emptied or absent field has its default."""
    values = {}
    for name, _, about in describe(group):
        value = getattr(protocol, name).get() if protocol.getParam(name) else None
        if value is not None:
            values[name] = about.choices[value] if about.choices else value
    return group(**values)


def flags_of(settings: Settings) -> list[str]:
    """The flags for those settings that differ from their defaults."""
    changed = [(name, getattr(settings, name), default) for name, default, _ in describe(type(settings))]
    return [
        (flag(name if value else f"no_{name}") if isinstance(value, bool) else f"{flag(name)}={value}")
        for name, value, default in changed
        if value != default
    ]
