"""Extreme values are refused quickly and clearly. They are tried in a process with a cap on memory and time."""

import math
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import redirect_stderr
from importlib import import_module
from io import StringIO
from itertools import count, product
from pathlib import Path
from typing import Annotated, get_args, get_origin

import pandas as pd
import pytest
import typer
from pydantic import Field

import ecogscale as es
from ecogscale.cli import load_app, main
from ecogscale.errors import InputError
from ecogscale.options.declaration import declared, unwrap
from ecogscale.options.describing import default_of
from ecogscale.options.queries import matching
from ecogscale.pipeline.config import load_config

ROOT = Path(__file__).parents[1]
SPARE_BYTES, MOST_SECONDS, SECONDS_FOR_ONE = 1 << 30, 60, 2  # The times are the processor's.
IMPOSSIBLE = (1e300, -1e300, 10**5000, math.inf, -math.inf, math.nan)
EXTREME = (0, 5e-324, 1e-9, 1e-6, 10**9, -(10**9))
REQUIRED = {"trial_type": "a", "patient": "a", "source": ".", "output": "out"}
# Labels and limits that are only compared, so that any size will do.
ONLY_COMPARED = {
    ("activity", "levels"),
    ("networks", "levels"),
    ("networks", "bands"),
    ("networks", "interval"),
}
WITHOUT_LIMIT = {"epoch_length"}
EVENTS = pd.DataFrame({"onset": [1.0, 2, 3], "n": [1, 2, 3], "item": list("abc"), "a b": [1, 2, 3]}).assign(
    boxed=pd.Series([7, 8, 9], dtype=object)
)


def declarations():
    for path in (ROOT / "ecogscale").rglob("*.py"):
        if re.search(r"^class \w+\(.*Options\b", path.read_text(), re.MULTILINE):
            import_module(".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"))
    found = [es.Options]
    for options in found:
        found += [own for own in options.__subclasses__() if own not in found]
    return [options for options in found if options.__module__.startswith("ecogscale.")]


def numbers_in(annotation, default=None, marks=()):
    """For each number within a type, its marks and a function that makes a whole value with one in its place."""
    kinds, own = unwrap(annotation)
    for kind in kinds:
        origin, parts = get_origin(kind), get_args(kind)
        if kind in (int, float):
            yield (*marks, *own), lambda number: number
        elif origin is tuple and ... not in parts:
            usual = default or range(1, len(parts) + 1)
            for i, part in enumerate(parts):
                for inner, make in numbers_in(part):
                    yield (
                        inner,
                        lambda n, i=i, make=make, usual=(*usual,): (*usual[:i], make(n), *usual[i + 1 :]),
                    )
        elif isinstance(origin, type) and issubclass(origin, Mapping):
            for inner, make in numbers_in(parts[1]):
                yield inner, lambda number, make=make: {"a": make(number)}
        elif isinstance(origin, type) and issubclass(origin, Sequence | set | frozenset):
            for inner, make in numbers_in(parts[0]):
                yield inner, lambda number, make=make: [make(number)]


def bounds(marks, *names):
    return [getattr(mark, name) for mark in marks for name in names if getattr(mark, name, None) is not None]


def refusal(function, *arguments, **keywords):
    """The message with which a call is refused, or nothing. Any other error passes."""
    began = time.process_time()
    try:
        function(*arguments, **keywords)
        message = ""
    except InputError as error:
        message = str(error)
    assert time.process_time() - began < SECONDS_FOR_ONE, f"{function} is slow"
    assert len(message) < 1000
    return message


def faults_of(options):
    given = {
        name: REQUIRED[name]
        for name, own in declared(options).items()
        if name in REQUIRED and own.field.is_required()
    }
    corners = []
    for name, option in declared(options).items():
        if name in WITHOUT_LIMIT:
            continue
        is_compared = (options.__module__.split(".")[1], name) in ONLY_COMPARED
        for marks, make in numbers_in(option.field.annotation, default_of(option), option.field.metadata):
            lower, upper = bounds(marks, "ge", "gt"), bounds(marks, "le", "lt")
            corners += [(name, make(number)) for number in (*lower, *upper)]
            for number in (*EXTREME, *IMPOSSIBLE) if is_compared else EXTREME:
                refusal(options, **given | {name: make(number)})
            if is_compared:
                continue
            if not (lower and upper):
                yield f"{options.__name__}.{name} needs a lower and an upper limit"
                continue
            for number in IMPOSSIBLE:
                if name not in refusal(options, **given | {name: make(number)}):
                    yield f"{options.__name__}.{name} takes an impossible value"
            beyond = refusal(options, **given | {name: make(2 * min(upper))})
            if not all(words in beyond for words in (name, f"{min(upper):.12g}", "Give a smaller")):
                yield f"{options.__name__}.{name} does not explain its limit: {beyond}"
            one = make(max(*lower, 1))
            if isinstance(one, dict) and refusal(options, **given | {name: one}):  # a band of no width
                one = {"a": (1, 2)}
            if isinstance(one, list | dict):
                many = one * 5000 if isinstance(one, list) else {str(i): one["a"] for i in range(5000)}
                if "Give fewer" not in refusal(options, **given | {name: many}):
                    yield f"{options.__name__}.{name} needs a limit on its length"
    for pair in product(corners, repeat=2):
        refusal(options, **given | dict(pair))


def every_declared_number():
    found = declarations()
    assert {es.activity.Options, es.networks.Options, es.anatomy.RegionOptions} <= set(found)
    faults = [fault for options in found for fault in faults_of(options)]
    assert not faults, "\n".join(faults)
    assert "Give fewer" in refusal(es.networks.Options, freqs=count(1))
    assert "longer window" in refusal(es.activity.Options, window=1e-5, tmax=1000)
    assert "longer window" in refusal(es.networks.Options, window=1e-5, tmax=1000)
    assert "longer resolution" in refusal(es.sources.Options, trial_type="a", resolution=1e-5, tmax=1000)
    assert "smaller n_cycles" in refusal(es.activity.Options, n_cycles=1000, bands={"a": (0.001, 1)})
    assert "smaller n_cycles" in refusal(es.networks.Options, n_cycles=1000, power_freqs=0.001)
    assert "smaller seed" in refusal(es.sources.Options, trial_type="a", ica=True, seed=2**32)
    assert "inf for no limit" in refusal(es.networks.Options, interval=(0, math.nan))
    assert "0 to keep every rate" in refusal(es.preprocess.clean, None, None, sfreq=1e-6)


def every_undeclared_flag():
    """A declared option's parameter has two underscores in its name."""
    tried = 0
    for name, command in typer.main.get_command(load_app()).commands.items():
        for parameter in command.params:
            # Later versions of Typer have types of their own.
            kind = (
                parameter.type.name
                if hasattr(parameter, "type")
                else parameter.type_descriptor.annotation.__name__
            )
            if "__" in parameter.name or not re.match("int|float", kind):
                continue
            huge = str(10**30)
            for value in (huge, f"-{huge}", *(("inf", "nan") if "float" in kind else ())):
                with redirect_stderr(StringIO()) as printed, pytest.raises(SystemExit):
                    main([name, f"{parameter.opts[0]}={value}"])
                assert f"{parameter.opts[0]} must be from" in printed.getvalue(), (name, parameter.name)
                tried += 1
    assert tried


def extreme_queries():
    for query, advice in {
        "onset > 9**9**9**9": "Write the number",
        "onset > (-9)**(99999 * 99999)": "Write the number",
        "onset > ((9**99)**99)**99": "Write the number",
        "onset > 9**(10**30 + 10**12 - 10**30)": "Write the number",
        "onset.between(0, right=9**9**9)": "may only compare",
        "onset.isin([9**9**9])": "Write the number",
        "onset > 1 / 0": "Write the number",
        "onset > 1 << 99999999999": "may only compare",
        "onset > (9 | 9)**9**9": "only numbers",
        "onset > ((1 < 2) + 8)**9**9": "only numbers",
        "boxed**9**9 > 0": "only numbers",
        "item == 'a' * 10**10": "only numbers",
        "item == '%9999999999d' % n": "only numbers",
        "item * 10**10 == 'a'": "only numbers",
        "(item + item) * 10**10 == 'a'": "only numbers",
        "n in [1] * 10**10": "only numbers",
        "n in (n,) * 10**10": "only numbers",
        "n**(10**200) > 0": "does not fit",
        "item.str.contains('(')": "pattern",
        "-" * 50_000 + "n > 0": "the limit is",
        "n" + " + n" * 5000 + " > 0": "the limit is",
        " or ".join(["n > 0"] * 5000): "the limit is",
        " < ".join(["n"] * 5000): "the limit is",
        "(" * 5000 + "n > 0" + ")" * 5000: "cannot be read",
        "n > 0" + " " * 10**6: "characters",
    }.items():
        assert advice in refusal(matching, EVENTS, query), query[:80]
    for query in (" or ".join(["n > 0"] * 190), "n" + " + n" * 190 + " > 0", "-" * 190 + "n > 0"):
        refusal(matching, EVENTS, query)


def extreme_configurations():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.toml")
        for text, advice in {
            "a = " + "[" * 5000 + "]" * 5000: "32 deep",
            "a = " + "[" * 40 + "]" * 40: "32 deep",
            "a = " + "{a = " * 5000 + "1" + "}" * 5000: "32 deep",
            "a." * 100_000 + "a = 1": "32 deep",
            "[" + "'a' . \"b\"." * 50_000 + "a]": "32 deep",
            "a = " + "9" * 5000: "digits",
            "[activity]\nseed = 0x" + "f" * 5000: "activity.seed",
        }.items():
            path.write_text(text)
            assert advice in refusal(load_config, path), text[:80]


def capped():
    import resource

    declarations(), load_app()
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + SPARE_BYTES,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + MOST_SECONDS,) * 2)
    for check in (every_declared_number, every_undeclared_flag, extreme_queries, extreme_configurations):
        check()


@pytest.mark.skipif(sys.platform != "linux", reason="The cap on memory is Linux's.")
@pytest.mark.slow
def test_extreme_values_are_refused_quickly_and_clearly():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "tests.test_limits"]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr


def test_an_option_without_limits_is_found():
    class Loose(es.Options):
        size: Annotated[int, Field(ge=1)] = 1
        spans: Mapping[str, tuple[float, float]] | None = None
        radii: Sequence[Annotated[float, Field(ge=0, le=9)]] = ()

    assert {fault.split()[0] for fault in faults_of(Loose)} == {"Loose.size", "Loose.spans", "Loose.radii"}


@pytest.mark.parametrize(
    "query",
    [
        "(onset**2 + n**2)**0.5 > 2**1",
        "10**(onset / 20) > 1.2",
        "`a b` * 2 >= 4 and n % 1 == 0",
        "(item != 'a') * 2 > -1 + 2",
        "(n > 1) & ~item.str.startswith('a')",
        f"n in {list(range(2, 5000))}",
    ],
    ids=lambda query: query[:30],
)
def test_ordinary_arithmetic_is_allowed_in_a_query(query):
    assert matching(EVENTS, query)["n"].tolist() == [2, 3]


if __name__ == "__main__":
    capped()
