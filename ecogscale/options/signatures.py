"""A function's keywords and their documentation, made from the declaration of its options."""

import inspect
import re
import textwrap
from collections.abc import Callable, Collection, Mapping
from functools import wraps
from typing import TypeVar

from ecogscale.errors import InputError, listing, suggestion
from ecogscale.options.declaration import Declared, Options, declared
from ecogscale.options.describing import default_of, help_of, type_in_words

_Result = TypeVar("_Result")
_PARAMETERS = re.compile(r"^Parameters\n-+\n(?:.+\n?)*", re.MULTILINE)
_WIDTH = 116


def takes(
    options: type[Options], *, without: Collection[str] = (), defaults: Mapping[str, object] | None = None
) -> Callable[[Callable[..., _Result]], Callable[..., _Result]]:
    """Give a function a keyword for each option, in its signature and in its docstring.

    The function has a parameter ``options``, and is always given an instance there. Its callers give the keywords, or
    else an instance of their own, unless that parameter is keyword-only.

    Parameters
    ----------
    options : type
        A subclass of `Options`.
    without : list of str
        The options that get no keyword. If the function has ``**``, they can still be given.
    defaults : dict, optional
        Values that this function gives to `options` where its caller gives none.

    Returns
    -------
    callable
        The decorator.

    Examples
    --------
    >>> class Options(es.Options):
    ...     scale: float = 1.0
    >>> @es.takes(Options)
    ... def scaled(value, options):
    ...     return options.scale * value
    >>> scaled(2, scale=3), scaled(2, Options(scale=4))
    (6.0, 8.0)
    """
    preset = dict(defaults or {})
    offered = {name: option for name, option in declared(options).items() if name not in without}
    shown = {name: default_of(option) for name, option in offered.items()}
    shown |= {name: inspect.Parameter.empty for name, own in offered.items() if own.field.is_required()}
    shown |= {name: value for name, value in preset.items() if name not in without}

    def decorate(function: Callable[..., _Result]) -> Callable[..., _Result]:
        plain = inspect.signature(function)
        signature = _with_keywords(plain, shown)
        is_open = any(parameter.kind is parameter.VAR_KEYWORD for parameter in plain.parameters.values())

        @wraps(function)
        def by_keywords(*args: object, **keywords: object) -> _Result:
            others = [name for name in keywords if name not in signature.parameters]
            if others and not is_open:
                raise _UnknownKeyword(
                    f"{function.__name__} takes no {others[0]!r}.{suggestion(others[0], signature.parameters)}"
                )
            values = {name: keywords.pop(name) for name in (*shown, *others) if name in keywords}
            arguments = plain.bind_partial(*args, **keywords).arguments
            if arguments.get("options") is None:
                arguments["options"] = options(**preset | values)
            elif not isinstance(arguments["options"], options):
                raise InputError(f"options must be a {options.__name__}; got {arguments['options']!r}.")
            elif values:
                raise InputError(f"Give either options or keywords, not both; got {listing(values)} too.")
            return function(**arguments)

        vars(by_keywords)["__signature__"] = signature
        by_keywords.__doc__ = _with_entries(inspect.getdoc(function) or "", offered.values())
        return by_keywords

    return decorate


class _UnknownKeyword(InputError, TypeError):
    """It is a TypeError too, as Python's own would be."""


def _with_keywords(plain: inspect.Signature, defaults: Mapping[str, object]) -> inspect.Signature:
    parameters = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        for name, default in defaults.items()
    ]
    for parameter in plain.parameters.values():
        if parameter.name != "options":
            parameters.append(parameter)
        elif parameter.kind is not parameter.KEYWORD_ONLY:
            parameters.append(parameter.replace(default=None))
    return plain.replace(parameters=sorted(parameters, key=lambda parameter: parameter.kind))


def _with_entries(docstring: str, options: Collection[Declared]) -> str:
    entries = "".join(map(_entry, options))
    if section := _PARAMETERS.search(docstring):
        return f"{docstring[: section.end()].rstrip()}\n{entries}{docstring[section.end() :]}"
    return f"{docstring}\n\nParameters\n----------\n{entries}"


def _entry(option: Declared) -> str:
    sentences = [help_of(option)]
    if option.unit not in ("", "path"):
        sentences.append(f"It is in {option.unit}.")
    text = textwrap.fill(" ".join(sentences), _WIDTH, initial_indent="    ", subsequent_indent="    ")
    return f"{option.name} : {type_in_words(option)}\n{text}\n"
