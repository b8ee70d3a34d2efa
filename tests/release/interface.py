"""The public interface as plain data. ``python -m tests.release.interface`` adds what is new to the record."""

import dataclasses
import inspect
import json
from pathlib import Path

import typer

import ecogscale as es
from ecogscale import catalogue
from ecogscale.cli import load_app
from ecogscale.options.declaration import declared
from ecogscale.options.describing import default_of
from ecogscale.pipeline.config import Input, Keys

RECORD = Path(__file__).with_name("interface.json")
MADE_BY_CLASS_METHODS = (es.Cohort, es.supereeg.Model, es.sources.Anatomy)


def parameters(function):
    """Each parameter's position, if it has one, and its default, if it has one."""
    found = {}
    listed = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, p in enumerate(listed):
        if p.kind is p.VAR_KEYWORD:
            found["**"] = {"default": None}
            continue
        found[p.name] = {} if p.kind is p.KEYWORD_ONLY else {"position": position}
        found[p.name] |= {} if p.default is p.empty else {"default": p.default}
    return found


def facts_of(option):
    """Its default, if it has one. A table's own options are recorded under its name."""
    if option.field.is_required():
        return {}
    return {"default": None if option.table else default_of(option)}


def members(prefix, owner, names):
    for name in (name for name in names if not name.startswith("_")):
        value, path = getattr(owner, name, None), f"{prefix}.{name}"
        if inspect.ismodule(value):
            yield from members(path, value, value.__all__)
        elif inspect.isclass(value) and issubclass(value, es.Options):  # Its members are pydantic's.
            yield path, {name: facts_of(option) for name, option in declared(value).items()}
        elif inspect.isclass(value) and not issubclass(value, Exception):
            yield path, {} if value in MADE_BY_CLASS_METHODS else parameters(value)
            fields = (
                [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
            )
            yield from members(path, value, [*vars(value), *fields])
        else:
            yield path, parameters(value) if inspect.isroutine(value) else {}


def commands():
    for name, command in typer.main.get_command(load_app()).commands.items():
        found = {}
        for p in command.params:
            facts = {} if p.required else {"default": p.default}
            if p.param_type_name == "argument":
                found[f"argument {sum(key.startswith('argument') for key in found) + 1}"] = facts
            else:
                facts["takes"] = "nothing" if p.is_flag else "values" if p.multiple else "a value"
                found |= dict.fromkeys((*p.opts, *p.secondary_opts), facts)
        yield f"ecogscale {name}", found


def keys(prefix, *classes):
    options = {name: option for own in classes for name, option in declared(own).items() if option.is_plain}
    found = {name: facts_of(option) for name, option in options.items()}
    for name in () if prefix else catalogue.BUILT_IN:
        found[name] = {"default": None}
        yield from keys(f".{name}", Input, catalogue.load(name, catalogue.installed()[name]).options)
    yield f"configuration{prefix}", found
    for name, option in options.items():
        if inner := option.table or option.tables:
            yield from keys(f"{prefix}.{name}", inner)


def present():
    everything = dict([*members("es", es, es.__all__), *commands(), *keys("", Keys)])
    return json.loads(
        json.dumps(everything, default=str), parse_float=lambda text: float(f"{float(text):.9g}")
    )


def breaks(recorded, now):
    """What would stop a program that was written against the record."""
    found = [f"{name} is gone" for name in recorded if name not in now]
    for name in (name for name in recorded if name in now):
        for parameter, facts in recorded[name].items():
            if parameter not in now[name]:
                found.append(f"{name} no longer takes {parameter}")
            elif not facts.items() <= now[name][parameter].items():
                found.append(f"{name}: {parameter} was {facts}, and is {now[name][parameter]}")
        added = {
            parameter: facts for parameter, facts in now[name].items() if parameter not in recorded[name]
        }
        found += [
            f"{name} now requires {parameter}" for parameter, facts in added.items() if "default" not in facts
        ]
    return found


if __name__ == "__main__":
    if problems := breaks(json.loads(RECORD.read_text()), present()):
        raise SystemExit("\n".join(problems))
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(present().items()))
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
