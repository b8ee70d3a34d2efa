"""How options are declared, and what can be read from a declaration."""

import copy
import inspect
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cache
from pathlib import Path
from typing import (
    TYPE_CHECKING,
    Annotated,
    ClassVar,
    Literal,
    TypeGuard,
    TypeVar,
    Union,
    get_args,
    get_origin,
)

import pydantic
from pydantic.fields import FieldInfo

from ecogscale.errors import EcogscaleError, InputError
from ecogscale.files.paths import absolute_path
from ecogscale.options.mistakes import KeyTree, as_sentences

Stage = Literal["context", "summary", "pool", "outputs"]
_Options = TypeVar("_Options", bound="Options")


@dataclass(frozen=True)
class Option:
    """What an option's type does not say.

    Give it within the type, as in ``Annotated[float, Option(unit="s")]``.

    Parameters
    ----------
    unit : str
        Shown in the help and in the reference page.
    stage : {"summary", "pool", "outputs", "context"}
        The first stage that reads the option. A change to one of the ``"pool"``, or of the ``"outputs"`` that follow
        it, leaves the patients' summaries in use, and so it is an error to read one in ``summarise``. One of the
        ``"context"`` is read by the analysis's `Context` alone, and is never sent to a worker.
    flag : str, optional
        The command's flag, where it is not the option's name with dashes. An empty string gives none.
    deferred : bool
        The flag has no default of its own, because the option's may depend on others, such as a preset.
    files : tuple of str
        For a folder of which only some files are read, their glob patterns. A change in any other redoes nothing.
    concerns : callable, optional
        ``concerns(patient)`` says whether the option can matter for a cohort of one patient. If not, that patient's
        summary stays in use when the option changes, or is first added.
    added : bool
        The option is new, and its default does what was done before. While it has that, nothing is computed again.
    """

    unit: str = ""
    stage: Stage = "summary"
    flag: str | None = None
    deferred: bool = False
    files: tuple[str, ...] = ()
    concerns: Callable[..., bool] | None = None
    added: bool = False


if TYPE_CHECKING:
    _Model = pydantic.BaseModel
else:

    class _InPlainWords(type(pydantic.BaseModel)):
        """Only a call of the class passes here, so the mistakes of a table within another are still gathered."""

        def __call__(cls, /, **values: object) -> object:
            try:
                return super().__call__(**values)
            except pydantic.ValidationError as error:
                raise InputError(as_sentences(error, key_tree(cls))) from None

    class _Model(pydantic.BaseModel, metaclass=_InPlainWords):
        def __getattr__(self, name: str) -> object:
            """An option is missing only where `hiding` has taken it away."""
            if name not in type(self).model_fields:
                return super().__getattr__(name)
            stage = declared(type(self))[name].stage
            raise EcogscaleError(
                f'The option {name} is marked stage="{stage}", but another stage read it, so a change in it could '
                "leave stale summaries in use. Take that mark off."
            )


class Options(_Model):
    """The options of an analysis: annotated attributes with defaults, each followed by a docstring that is its help.

    Limits are given as in pydantic, by ``Annotated[float, Field(gt=0)]``, and a unit by `Option`. An option of
    type ``Path`` counts from the configuration's folder, and summaries follow that file's content. One value will do
    for a list.
    """

    model_config = pydantic.ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        arbitrary_types_allowed=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )
    heading: ClassVar[str] = "Options"  # under which a command's help lists those that this class declares

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _as_python(cls, value: object, info: pydantic.ValidationInfo) -> object:
        kinds = declared(cls)[str(info.field_name)].kinds
        if value is True and {int, float} & set(kinds) and bool not in kinds:
            raise ValueError("it cannot be true")  # pydantic would read that as 1.
        if isinstance(value, str | int | float) and kinds and all(map(_is_list, kinds)):
            return [value]
        return value.tolist() if hasattr(value, "tolist") and type(value) not in kinds else value

    @pydantic.field_validator("*")
    @classmethod
    def _anchored(cls, value: object, info: pydantic.ValidationInfo) -> object:
        if isinstance(value, list | tuple) and value and all(isinstance(part, Path) for part in value):
            return type(value)(absolute(part, info) for part in value)
        return absolute(value, info) if isinstance(value, Path) else value


def absolute(path: str | Path, info: pydantic.ValidationInfo) -> Path:
    """A path from the configuration's folder, or else from here: workers need not share the working directory."""
    return absolute_path((info.context or {}).get("folder", Path()) / Path(path).expanduser())


@dataclass(frozen=True)
class Declared:
    """One option, as its class declares it."""

    name: str
    field: FieldInfo
    heading: str
    kinds: tuple[object, ...]  # the types that it may have, apart from None
    marks: tuple[object, ...]  # its limits and `Option`s, wherever in the annotation they stand

    @property
    def _options(self) -> list[Option]:
        return [mark for mark in self.marks if isinstance(mark, Option)]

    @property
    def unit(self) -> str:
        return next((option.unit for option in self._options if option.unit), "")

    @property
    def stage(self) -> Stage:
        return next((option.stage for option in self._options if option.stage != "summary"), "summary")

    @property
    def flag(self) -> str:
        named = (option.flag for option in self._options if option.flag is not None)
        return next(named, f"--{self.name.replace('_', '-')}")

    @property
    def deferred(self) -> bool:
        return any(option.deferred for option in self._options)

    @property
    def added(self) -> bool:
        return any(option.added for option in self._options)

    @property
    def files(self) -> tuple[str, ...]:
        return tuple(pattern for option in self._options for pattern in option.files)

    def concerns(self, patient: object) -> bool:
        return all(option.concerns(patient) for option in self._options if option.concerns)

    @property
    def table(self) -> type[Options] | None:
        """The options within this one, if it is a table of them."""
        return next((kind for kind in self.kinds if _is_table(kind)), None)

    @property
    def tables(self) -> type[Options] | None:
        """The options of each entry, if it is a list of tables."""
        inner = (part for kind in self.kinds for part in get_args(kind))
        return next((part for part in inner if _is_table(part)), None)

    @property
    def is_plain(self) -> bool:
        """Whether it can be written down. One that takes only objects is for Python alone."""
        return any(map(_is_plain, self.kinds))


def _is_table(kind: object) -> TypeGuard[type[Options]]:
    return isinstance(kind, type) and issubclass(kind, Options)


def _is_list(kind: object) -> bool:
    return get_origin(kind) in (list, Sequence) or (get_origin(kind) is tuple and ... in get_args(kind))


def _is_plain(kind: object) -> bool:
    if get_origin(kind) is Literal or _is_table(kind):
        return True
    if get_origin(kind) is not None:
        parts = (leaf for part in get_args(kind) if part is not ... for leaf in unwrap(part)[0][:1])
        return all(map(_is_plain, parts))
    return kind in (list, object) or (
        isinstance(kind, type) and issubclass(kind, (str, int, float, Path, Enum))
    )


def unwrap(annotation: object) -> tuple[list[object], list[object]]:
    """The types within an annotation's unions, and the marks that it carries."""
    if get_origin(annotation) is Annotated:
        inner, *own = get_args(annotation)
        kinds, marks = unwrap(inner)
        limits = [limit for mark in own if isinstance(mark, FieldInfo) for limit in mark.metadata]
        return kinds, [*own, *limits, *marks]
    if get_origin(annotation) in (Union, types.UnionType):
        parts = [unwrap(part) for part in get_args(annotation) if part is not types.NoneType]
        return [kind for kinds, _ in parts for kind in kinds], [mark for _, marks in parts for mark in marks]
    return [annotation], []


@cache
def declared(options: type[Options]) -> Mapping[str, Declared]:
    found = {}
    for name, field in options.model_fields.items():
        owner = next(cls for cls in reversed(options.__mro__) if name in inspect.get_annotations(cls))
        kinds, marks = unwrap(field.annotation)
        heading = vars(owner).get("heading", Options.heading)
        found[name] = Declared(name, field, heading, tuple(kinds), (*field.metadata, *marks))
    return found


def key_tree(options: type[Options]) -> KeyTree:
    inner = {name: option.table or option.tables for name, option in declared(options).items()}
    return {name: key_tree(table) if table else {} for name, table in inner.items()}


def values_of(options: Options, *stages: Stage) -> Iterator[tuple[str, object]]:
    """The name and value of each option of these stages, or of all."""
    for name, option in declared(type(options)).items():
        if not stages or option.stage in stages:
            yield name, getattr(options, name)


def hiding(options: _Options, *stages: Stage) -> _Options:
    """A copy without the options of these stages, so that reading one is an error."""
    visible = copy.copy(options)
    for name, value in values_of(options):
        if declared(type(options))[name].stage in stages:
            del vars(visible)[name]
        else:
            vars(visible)[name] = _hiding_within(value, stages)
    return visible


def _hiding_within(value: object, stages: tuple[Stage, ...]) -> object:
    if isinstance(value, Options):
        return hiding(value, *stages)
    if type(value) is dict:
        return {name: _hiding_within(part, stages) for name, part in value.items()}
    if type(value) is list or type(value) is tuple:
        return type(value)(_hiding_within(part, stages) for part in value)
    return value


def given(options: Options) -> dict[str, object]:
    """The options that were set, as plain values."""
    return {name: _plain(value) for name, value in values_of(options) if name in options.model_fields_set}


def recorded(options: Options, *stages: Stage) -> dict[str, object]:
    """Options as a result's attributes record them."""
    known = declared(type(options))
    return {name: _plain(value) for name, value in values_of(options, *stages) if known[name].is_plain}


def _plain(value: object) -> object:
    if isinstance(value, Options):
        return given(value)
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return str(value) if isinstance(value, Path) else value
