"""All that a program may be written against, as plain data, and what a later version has taken away from it."""

import argparse
import inspect
import json

from pydantic import BaseModel

import opfd
import opfd.client
from opfd.api.openapi import as_text
from opfd.cli.exits import Exit
from opfd.cli.parser import make_parser
from opfd.settings import Settings

CLOSED_CHOICES = {"status", "purpose", "stop", "state", "kind"}
"""A released client refuses an answer with a value of these that it does not know."""


def surface():
    return {
        "openapi": json.loads(as_text()),
        "commands": _commands(),
        "exit_codes": {code.name: code.value for code in Exit},
        "settings": sorted(Settings.model_fields),
        "names": {
            f"{module.__name__}.{name}": _name(getattr(module, name))
            for module in (opfd, opfd.client)
            for name in module.__all__
        },
    }


def _commands():
    parser = make_parser()
    (commands,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    return {name: _flags(one) for name, one in {"": parser, **commands.choices}.items()}


def _flags(parser):
    return {
        flag: {"takes_a_value": action.nargs != 0, "required": action.required}
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def _name(value):
    if inspect.isfunction(value):
        return {"calls": {"": _parameters(value)}}
    if not inspect.isclass(value):
        return {}
    bases = [base.__name__ for base in value.__mro__]
    if issubclass(value, BaseModel):
        return {"bases": bases, "fields": list(value.model_fields)}
    methods = inspect.getmembers(value, inspect.isroutine)
    own = {name: method for name, method in methods if str(getattr(method, "__module__", "")).startswith("opfd")}
    return {"bases": bases, "calls": {name: _parameters(own[name]) for name in own if not _is_private(name)}}


def _is_private(name):
    return name.startswith("_") and not name.endswith("__")


def _parameters(function):
    return [
        {"name": one.name, "kind": one.kind.name, "default": None if one.default is one.empty else repr(one.default)}
        for one in inspect.signature(function).parameters.values()
    ]


def breaks(old, new):
    """A line for each way in which a program written against `old` could fail on `new`."""
    return sorted(
        {
            *_OpenApi(old["openapi"], new["openapi"]).breaks(),
            *_command_breaks(old["commands"], new["commands"]),
            *(f"exit code {name}" for name, code in old["exit_codes"].items() if new["exit_codes"].get(name) != code),
            *(f"setting {name}" for name in old["settings"] if name not in new["settings"]),
            *_name_breaks(old["names"], new["names"]),
        }
    )


def _command_breaks(old, new):
    for command, flags in old.items():
        now = new.get(command, {})
        yield from (f"opfd {command} {flag}" for flag in flags if now.get(flag) != flags[flag])
        yield from (f"opfd {command} needs {flag}" for flag in now if now[flag]["required"] and flag not in flags)


def _name_breaks(old, new):
    for name, was in old.items():
        if (now := new.get(name)) is None:
            yield name
            continue
        for part in ("bases", "fields"):
            yield from (f"{name}: {one}" for one in was.get(part, ()) if one not in now.get(part, ()))
        for method, parameters in was.get("calls", {}).items():
            if not _takes_the_same_calls(parameters, now.get("calls", {}).get(method)):
                yield f"{name}.{method}".rstrip(".")


def _takes_the_same_calls(old, new):
    if new is None:
        return False
    by_position = [one for one in old if one["kind"].startswith("POSITIONAL")]
    added = [one for one in new if one not in old]
    return (
        new[: len(by_position)] == by_position
        and all(one in new for one in old)
        and all(one["default"] is not None or one["kind"].startswith("VAR") for one in added)
    )


class _OpenApi:
    """What a client sends may become wider, and what it is answered may gain fields. Nothing else may change."""

    def __init__(self, old, new):
        self._old, self._new, self._seen = old, new, set()

    def breaks(self):
        for path, methods in self._old["paths"].items():
            for method, was in methods.items():
                route, now = f"{method.upper()} {path}", self._new["paths"].get(path, {}).get(method)
                yield from [route] if now is None else self._operation(route, was, now)

    def _operation(self, route, was, now):
        before, after = ({one["name"]: one for one in side.get("parameters", ())} for side in (was, now))
        for name in before | after:
            if name not in after or (after[name].get("required") and not before.get(name, {}).get("required")):
                yield f"{route} ?{name}"
            elif name in before:
                yield from self._schema(f"{route} ?{name}", before[name]["schema"], after[name]["schema"], True)
        yield from self._content(route, was.get("requestBody", {}), now.get("requestBody", {}), True)
        for status, answer in was["responses"].items():
            if status in now["responses"]:
                yield from self._content(f"{route} {status}", answer, now["responses"][status], False)
            else:
                yield f"{route} {status}"

    def _content(self, where, was, now, sent):
        for media, content in was.get("content", {}).items():
            if media in now.get("content", {}):
                yield from self._schema(where, content.get("schema", {}), now["content"][media].get("schema", {}), sent)
            else:
                yield f"{where} {media}"

    def _schema(self, where, was, now, sent):
        if sent and "default" in was and was["default"] != now.get("default"):
            yield f"{where}: its default"
        before, after = _alternatives(self._old, was), _alternatives(self._new, now)
        if not sent and not after.keys() <= before.keys():
            yield f"{where}: its type"
        for kind, (name, one) in before.items():
            if kind not in after:
                yield from [f"{where}: its type"] if sent else []
            elif name is None or (name, sent) not in self._seen:
                self._seen.add((name, sent))
                yield from self._alternative(name or where, one, after[kind][1], sent)

    def _alternative(self, where, was, now, sent):
        before, after = (set(side.get("required", ())) for side in (was, now))
        yield from (f"{where}.{name}: whether it is required" for name in (after - before if sent else before - after))
        for name, field in was.get("properties", {}).items():
            found = now.get("properties", {}).get(name)
            yield from [f"{where}.{name}"] if found is None else self._schema(f"{where}.{name}", field, found, sent)
        if "items" in was:
            yield from self._schema(where, was["items"], now.get("items", {}), sent)
        before, after = (set(side.get("enum", ())) for side in (was, now))
        closed = not sent and where.rpartition(".")[2] in CLOSED_CHOICES
        if (after and not before <= after) or (closed and after != before):
            yield f"{where}: its choices"
        if sent and _is_narrower(was, now):
            yield f"{where}: its bounds"


def _alternatives(document, schema):
    """By type: the name of the component, if it is one, and the schema."""
    found = {}
    for one in schema.get("anyOf") or schema.get("oneOf") or [schema]:
        name = one.get("$ref", "").rpartition("/")[2] or None
        resolved = document["components"]["schemas"][name] if name else one
        found[resolved.get("type")] = name, resolved
    return found


def _is_narrower(was, now):
    lower, upper = ("minimum", "exclusiveMinimum", "minLength"), ("maximum", "exclusiveMaximum", "maxLength")
    return (
        any(now[bound] > was.get(bound, -float("inf")) for bound in lower if bound in now)
        or any(now[bound] < was.get(bound, float("inf")) for bound in upper if bound in now)
        or now.get("pattern", was.get("pattern")) != was.get("pattern")
    )
