"""Settings are a class's constructor arguments: typed, checked, and readable back as JSON."""

import contextlib
import functools
import inspect
import math
import os
import reprlib
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Annotated, Any, TypeVar, dataclass_transform

import pydantic

from dcc.errors import InputError, suggest

T = TypeVar("T")

MOST_COUNT = 10**15  # so that its products with small numbers still fit 64 bits

Count = Annotated[int, pydantic.Field(ge=1, le=MOST_COUNT)]
Whole = Annotated[int, pydantic.Field(ge=0, le=MOST_COUNT)]
Seed = Annotated[int, pydantic.Field(ge=0)]
Positive = Annotated[float, pydantic.Field(gt=0)]
NonNegative = Annotated[float, pydantic.Field(ge=0)]
Share = Annotated[float, pydantic.Field(ge=0, le=1)]

CHECKS = pydantic.ConfigDict(extra="forbid", arbitrary_types_allowed=True, allow_inf_nan=False)


@dataclass_transform(kw_only_default=True, eq_default=False)
def configurable(cls: type[T]) -> type[T]:
    """Make `cls` a keyword-only dataclass that raises `InputError` for a wrong argument."""
    checked: Any = pydantic.dataclasses.dataclass(cls, config=CHECKS, kw_only=True, eq=False)
    initialise = checked.__init__

    @functools.wraps(initialise)
    def explained(self: T, *args: Any, **kwargs: Any) -> None:
        try:
            initialise(self, *args, **plain(kwargs))
        except pydantic.ValidationError as error:
            owner = getattr(cls, "_called", cls.__name__)
            raise explain(error, owner, checked.__dataclass_fields__) from None
        vars(self)["_given_settings"] = frozenset(kwargs)

    # On the class, pydantic's signature would also pass for that of a subclass's own __init__.
    this = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)
    fields = inspect.signature(checked).parameters.values()
    vars(explained)["__signature__"] = inspect.Signature([this, *fields])
    del checked.__signature__
    checked.__init__ = explained
    return cls


def prefer(component: Any, defaults: Mapping[str, Any]) -> None:
    """Give a `configurable` these `defaults`, for the settings that are still at its own."""
    for name, value in defaults.items():
        untouched = getattr(component, name) == getattr(type(component), name)
        if untouched and name not in vars(component).get("_given_settings", ()):
            setattr(component, name, value)


def number(name: str, value: Any, least: float = -math.inf) -> float:
    """`value`, however it is spelt: a NumPy scalar, a tensor of one entry, a fraction."""
    try:
        converted = float(value)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        converted = math.nan
    if not converted >= least:
        rule = f", {least:g} or more" if least > -math.inf else ""
        raise InputError(f"{name} is {value!r:.60}, but it should be a number{rule}.")
    return converted


def whole(name: str, value: Any, least: int = 0) -> int:
    """As `number`, for a count: 1e3 is taken for 1000, but 2.5 is refused."""
    with contextlib.suppress(TypeError, ValueError, RuntimeError, OverflowError):
        if (converted := int(value)) == value and converted >= least:
            return converted
    raise InputError(f"{name} is {value!r:.60}, but it should be a whole number, {least} or more.")


def plain(value: Any) -> Any:
    """`value` with Python's own numbers and lists in place of NumPy's and PyTorch's."""
    if type(value) is dict:
        return {key: plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    is_array = hasattr(type(value), "tolist") and hasattr(value, "ndim")
    return value.tolist() if is_array else value


def explain(error: pydantic.ValidationError, owner: str, known: Iterable[str]) -> InputError:
    """The first of pydantic's complaints about the settings of `owner`, in one sentence."""
    first = error.errors()[0]
    if isinstance(cause := first.get("ctx", {}).get("error"), InputError):
        return cause
    known = [name for name in known if not name.startswith("_")]
    name = str(first["loc"][0]) if first["loc"] else ""
    if first["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
        return InputError(f"{owner} has no setting {name!r}. {suggest(name, known)}")
    if first["type"] == "unexpected_positional_argument":
        return InputError(f"{owner} takes its settings by name: {', '.join(known)}.")
    if first["type"].startswith("missing"):
        return InputError(f"{owner} needs the setting {name!r}.")
    rule = first["msg"].replace("Input should", "it should")
    return InputError(f"{owner}: {name} is {first['input']!r:.60}, but {rule}.")


def settings_of(component: object) -> dict[str, Any]:
    """The constructor arguments that `component` keeps under their own names, as JSON values."""
    names = inspect.signature(type(component)).parameters
    return {name: as_json(getattr(component, name)) for name in names if hasattr(component, name)}


def call_text(component: object, arguments: Mapping[str, Any]) -> str:
    """For a `repr`, with long values cut short."""
    listed = ", ".join(f"{name}={reprlib.repr(value)}" for name, value in arguments.items())
    return f"{type(component).__name__.lstrip('_')}({listed})"


def as_json(value: Any) -> Any:
    """`value` in JSON's types. Code is named as `module:Name`, and never stored."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [as_json(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "__qualname__"):
        return import_path(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Fraction | Decimal):
        return float(value)
    try:
        return {"name": import_path(type(value)), **settings_of(value)}
    except ValueError:  # a built-in type without a signature
        return str(value)


def import_path(code: Callable[..., Any]) -> str:
    """`module:Name` of a class or function."""
    return f"{code.__module__}:{code.__qualname__}"
