"""An option is declared once, and the released functions agree with its declaration."""

import inspect
import pydoc
from importlib import import_module
from typing import Annotated

import numpy as np
import pytest
from IPython.core.completer import provisionalcompleter
from IPython.core.interactiveshell import InteractiveShell
from pydantic import Field

import ecogscale as es
from ecogscale import catalogue
from ecogscale.options.declaration import declared
from ecogscale.options.describing import default_of
from tests.manual import reference


def options_of(name):
    return import_module(f"ecogscale.{name}.options").Options


@pytest.mark.parametrize("name", catalogue.BUILT_IN)
def test_every_option_is_a_documented_keyword_of_analyse(name):
    module = getattr(es, name.replace("-", "_"))
    parameters, manual = inspect.signature(module.analyse).parameters, pydoc.render_doc(module.analyse)
    assert list(parameters)[:2] == ["cohort", "options"]
    for key, option in declared(module.Options).items():
        expected = inspect.Parameter.empty if option.field.is_required() else default_of(option)
        assert parameters[key].default == expected, key
        assert f"{key} : " in manual
        assert " ".join(option.field.description.split()) in " ".join(manual.split())


def test_jupyter_completes_the_keywords():
    shell = InteractiveShell.instance(user_ns={"es": es})
    try:
        with provisionalcompleter():
            text = "es.networks.contrast(None, shuffle_w"
            assert "shuffle_within=" in [own.text for own in shell.Completer.completions(text, len(text))]
    finally:
        InteractiveShell.clear_instance()


def test_keywords_and_options_are_not_mixed_or_misspelt():
    with pytest.raises(es.EcogscaleError, match="either options or keywords"):
        es.activity.analyse(None, es.activity.Options(), tmax=2)
    with pytest.raises(TypeError, match="Did you mean 'tmax'"):
        es.activity.analyse(None, tmaxx=2)
    with pytest.raises(es.EcogscaleError, match="options must be a"):
        es.activity.analyse(None, es.networks.Options())


@pytest.mark.parametrize("name", catalogue.BUILT_IN)
def test_our_analyses_have_one_shape(name):
    analysis = catalogue.load(name, catalogue.installed()[name])
    package, write = name.replace("-", "_"), analysis.outputs
    assert analysis.options is options_of(package)
    assert [analysis.summarise.__module__, analysis.pool.__module__, write.__module__] == [
        f"ecogscale.{package}.{file}" for file in ("summary", "pooling", "outputs")
    ]
    assert [key for key, option in declared(analysis.options).items() if not option.field.description] == []


def test_the_reference_page_is_current():
    assert reference.PAGE.read_text() == reference.page(), "Run: python -m tests.manual.reference"


class Example(es.Options):
    count: Annotated[int, Field(ge=2)] = 2
    span: tuple[float, float] = (0, 1)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"count": 1}, "count must be greater than or equal to 2; got 1."),
        ({"count": 2.5}, "count must be a valid integer"),
        ({"count": True}, "count cannot be true."),
        ({"span": (0, np.nan)}, "span must be a finite number"),
        ({"cuont": 3}, "cuont: there is no such key. Did you mean 'count'?"),
    ],
)
def test_a_mistake_names_the_option(values, message):
    with pytest.raises(es.EcogscaleError) as caught:
        Example(**values)
    assert message in str(caught.value)


def test_numpys_values_will_do():
    assert dict(Example(count=np.int64(3), span=np.array([1, 2]))) == {"count": 3, "span": (1, 2)}
