"""The package's public names, arguments, attributes and flags, as plain data."""

import dataclasses
import enum
import inspect

import typer

import shellflash_jax as sf
from shellflash_jax.cli.app import app


def _arguments(function):
    def default(parameter):
        value = parameter.default
        if value is parameter.empty:
            return "required"
        return repr(tuple(value) if isinstance(value, tuple) else value)

    return [
        [parameter.name, parameter.kind.name, default(parameter)]
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name not in ("self", "cls")
    ]


def _class(kind):
    if issubclass(kind, enum.Enum):
        return {"members": {member.name: member.value for member in kind}}
    if issubclass(kind, Exception):
        return {"attributes": [base.__name__ for base in kind.__mro__]}
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    attributes = sorted(name for name in {*dir(kind), *fields} if not name.startswith("_"))
    return {"arguments": _arguments(kind.__init__), "attributes": attributes}


def surface():
    names = {name: getattr(sf, name) for name in sf.__all__}
    described = {
        name: _class(item) if inspect.isclass(item) else {"arguments": _arguments(item)}
        for name, item in names.items()
        if callable(item)
    }
    described["FlashModel.from_material"] = {"arguments": _arguments(sf.FlashModel.from_material)}
    described["FiniteVolume.field"] = {"arguments": _arguments(sf.FiniteVolume.field)}
    flags = {
        name: sorted(flag for parameter in command.params for flag in parameter.opts)
        for name, command in typer.main.get_command(app).commands.items()
    }
    return {"python": described, "flags": flags}
