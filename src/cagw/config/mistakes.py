"""Turns pydantic's findings into lines that name the key, the cause and the remedy."""

import difflib
from collections.abc import Mapping
from typing import Any, get_args

from cagw.config.schema import Config, Table

# One entry of `ValidationError.errors()`.
ErrorDetails = Mapping[str, Any]

_KINDS = {
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "int_type": "a whole number without quotes",
    "float_type": "a number without quotes",
    "finite_number": "a finite number",
    "list_type": 'a list, as in ["one", "two"]',
    "model_type": "a table, with its name in [brackets]",
    "dict_type": "a table, with its name in [brackets]",
}


def describe(error: ErrorDetails) -> str:
    if not error["loc"]:  # a check of the whole file names its key itself
        return str(error["ctx"]["error"])
    place = [part for part in error["loc"] if part != "[key]"]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place)[1:]
    return f"{key}: {_explain(error, [part for part in place if isinstance(part, str)])}"


def _explain(error: ErrorDetails, path: list[str]) -> str:
    kind, name = error["type"], path[-1]
    known = _table_at(path[:-1]).model_fields
    examples = known[name].examples if name in known else None
    example = f"{name} = {examples[0]}" if examples else ""
    found = ascii(error["input"])[:80]
    if kind == "value_error":
        return str(error["ctx"]["error"])
    if kind == "missing":
        return f"it is missing; add {example or f'the table [{name}]'}"
    if kind == "extra_forbidden":
        if name == "cip":
            return "no such key; the key for -cip is ioc_addresses"
        if close := difflib.get_close_matches(name, known, n=1):
            return f"no such key; did you mean {close[0]}?"
        return f"no such key; the keys here are {', '.join(known)}"
    if kind in ("too_short", "string_too_short"):
        return "it is empty; " + (f"write it as {example}" if example else "give it a value")
    if kind in _KINDS:
        return f"found {found}; give {_KINDS[kind]}" + (f": {example}" if example else "")
    return f"found {found}; {error['msg'].replace('Input should', 'it must', 1)}"


def _table_at(path: list[str]) -> type[Table]:
    """Tables are one level deep, and those of nodes and commands have a name besides."""
    if not path:
        return Config
    annotation = Config.model_fields[path[0]].annotation
    candidates = (annotation, *get_args(annotation))
    return next(each for each in candidates if isinstance(each, type) and issubclass(each, Table))
