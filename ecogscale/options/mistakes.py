"""What pydantic finds wrong with some options, in plain words."""

from typing import TypeAlias

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from ecogscale.errors import listing, suggestion

KeyTree: TypeAlias = dict[str, "KeyTree"]  # the keys that a table may have, and those of the tables within it

_LONGEST_VALUE = 80
_BOUNDS = {
    "greater_than": ("greater than", "larger"),
    "greater_than_equal": ("greater than or equal to", "larger"),
    "less_than": ("less than", "smaller"),
    "less_than_equal": ("less than or equal to", "smaller"),
}


def mistakes(error: ValidationError, keys: KeyTree) -> dict[str, str]:
    """For each dotted key, what is wrong with it."""
    found: dict[str, str] = {}
    # A value that fits no side of a union is faulted for each. What it is not matters least.
    for problem in sorted(error.errors(), key=lambda problem: problem["type"].endswith(("_type", "_of"))):
        path, table = [], keys
        is_unknown = problem["type"] == "extra_forbidden"
        for part in problem["loc"][:-1] if is_unknown else problem["loc"]:
            if isinstance(part, str) and part in table:
                path.append(part)
                table = table[part]
        if is_unknown:
            name = str(problem["loc"][-1])
            hint = suggestion(name, table) or f" There are {listing(table, 60)}."
            found[".".join([*path, name])] = f"there is no such key.{hint}"
        else:
            found.setdefault(".".join(path), _explained(problem))
    return {key: why for key, why in found.items() if not any(k.startswith(f"{key}.") for k in found)}


def as_sentences(error: ValidationError, keys: KeyTree) -> str:
    """The same for a function's arguments or a command's flags."""
    sentences = []
    for key, why in mistakes(error, keys).items():
        text = f"{key} {why.removeprefix('it ')}" if why.startswith("it ") else f"{key}: {why}"
        sentences.append((text.replace(" should ", " must ", 1) if key else why).rstrip("."))
    return " ".join(text if text.endswith("?") else f"{text}." for text in sentences)


def shortened(value: object) -> str:
    """A value as a message quotes it."""
    try:
        text = repr(value)
    except (RecursionError, ValueError):  # Python refuses to print thousands of digits.
        return "a value too long to print"
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}…"


def _explained(problem: ErrorDetails) -> str:
    if problem["type"] == "missing":
        return "it must be given"
    if problem["type"] == "value_error":
        return problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "too_long":
        return f"it should have at most {problem['ctx']['max_length']} items. Give fewer"
    value = shortened(problem["input"])
    if problem["type"] in _BOUNDS:
        (relation, fix), [limit] = _BOUNDS[problem["type"]], problem["ctx"].values()
        shown = f"{limit:.12g}" if isinstance(limit, int | float) else limit
        return f"it should be {relation} {shown}; got {value}. Give a {fix} value"
    expected = problem["msg"].partition(", unable to")[0]
    text = f"it should{expected.partition(' should')[2]}; got {value}" if " should" in expected else expected
    if problem["type"] == "literal_error" and isinstance(problem["input"], str):
        choices = problem["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        text += f".{hint}" if (hint := suggestion(problem["input"], choices)) else ""
    return text
