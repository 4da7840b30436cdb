"""Settings as frozen dataclasses, from which flags, TOML keys and keywords all derive.

    @dataclass(frozen=True)
    class Settings:
        beta: float = option(1e-2, "weight of the regularizer", above=0)

    settings = build(Settings, {"default": {}, "fast": {"beta": 0.1}}, preset="fast", beta=0.5)

A field may be a bool, int, float, str, a tuple of those (or of tuples: a repeatable flag), or a
union, with None too. Values of any other class pass unchanged if they are instances of it.
"""

import dataclasses
import math
import numbers
import os
from collections.abc import Collection, Mapping
from contextlib import suppress
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

from claire_mpi.errors import InputError
from claire_mpi.text import in_shell, read_text, suggestion

Settings = TypeVar("Settings")
Presets = Mapping[str, Mapping[str, Any]]

PRECISIONS = {"single": "float32", "double": "float64"}

_NOUNS = {
    bool: "true or false",
    int: "a whole number",
    float: "a finite number",
    str: "text",
    NoneType: "none",
}


@dataclasses.dataclass(frozen=True)
class Rules:
    help: str = ""
    choices: Collection[Any] | None = None
    minimum: float | None = None
    maximum: float | None = None
    above: float | None = None
    flag: bool = False
    metavar: str | tuple[str, ...] | None = None
    heading: str | None = None
    owner: type | None = None


def option(
    default: Any,
    help: str,
    *,
    choices: Collection[Any] | None = None,
    minimum: float | None = None,
    maximum: float | None = None,
    above: float | None = None,
    flag: bool = True,
    metavar: str | tuple[str, ...] | None = None,
    heading: str | None = None,
) -> Any:
    """Declare a field of a settings class.

    Limits and choices apply to each item of a tuple; in a union, words among the choices leave
    numbers free. With `flag=False` the field is a keyword and a TOML key only. A `heading`
    begins a new section of the help.
    """
    rules = Rules(help, choices, minimum, maximum, above, flag, metavar, heading)
    return dataclasses.field(default=default, metadata={"rules": rules})


def borrowed(owner: Any, name: str, default: Any = None, heading: str | None = None) -> Any:
    """Offer an option of the settings class `owner` in another, perhaps with its own default."""
    field = next(field for field in dataclasses.fields(owner) if field.name == name)
    rules = dataclasses.replace(field.metadata["rules"], heading=heading, owner=owner)
    default = field.default if default is None else default
    return dataclasses.field(default=default, metadata={"rules": rules})


def lent_by(owner: type, settings: Any) -> dict[str, Any]:
    """Return the values of the options that `settings` has `borrowed` from that class."""
    fields = fields_of(type(settings)).items()
    return {name: getattr(settings, name) for name, (_, rules) in fields if rules.owner is owner}


def build(cls: type[Settings], presets: Presets | None = None, /, **given: Any) -> Settings:
    """Return validated settings: the defaults, then `preset`, the `config` file and keywords.

    Without a `preset`, the one called "default" applies, if there is one.
    """
    values = explicit(cls, presets, **given)
    if presets:
        name = values.pop("preset", "default")
        values = {**presets.get(name, {}), **values}
        if "preset" in fields_of(cls) and name in presets:
            values["preset"] = name
    return cls(**values)


def explicit(cls: type, presets: Presets | None = None, /, **given: Any) -> dict[str, Any]:
    """Return the validated options that the user chose, by keyword or in the `config` file."""
    fields = dict(fields_of(cls))
    if presets:
        fields["preset"] = (str, Rules(choices=tuple(presets), flag=True))
    if given.get("preset") is None:
        given.pop("preset", None)
    config = given.pop("config", None)
    stored = {} if config is None else _checked(_read_config(config), fields, f"{config}: ")
    return stored | _checked(given, fields, "")


def fields_of(cls: Any) -> dict[str, tuple[Any, Rules]]:
    """Return the type and the rules of each option."""
    kinds = get_type_hints(cls)
    return {
        field.name: (kinds[field.name], field.metadata.get("rules", Rules()))
        for field in dataclasses.fields(cls)
    }


def members_of(kind: Any) -> tuple[Any, ...]:
    """Return the types of a union, or the one type of anything else."""
    return get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)


def _read_config(path: Any) -> dict[str, Any]:
    import tomllib

    if not isinstance(path, str | os.PathLike):
        raise InputError(f"config must be the path of a TOML file, not {path!r}")
    try:
        return tomllib.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path}: not valid TOML: {error}. Lines look like: beta = 0.01 or preset = "fast"'
        ) from None


def _checked(
    given: Mapping[str, Any], fields: Mapping[str, tuple[Any, Rules]], origin: str
) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in given.items():
        name = key.lower().replace("-", "_")
        if name not in fields and isinstance(value, dict):
            raise InputError(f"{origin}options take no heading; remove the line [{key}]")
        if name not in fields:
            raise InputError(f"{origin}unknown option {key!r}{suggestion(name, fields)}")
        if name in values:
            raise InputError(f"{origin}option {name} is given twice")
        typed = in_shell() and fields[name][1].flag and not origin
        called = "--" + name.replace("_", "-") if typed else name
        try:
            values[name] = _convert(value, *fields[name])
        except TypeError:
            wanted = _describe(fields[name][0])
            raise InputError(f"{origin}{called} must be {wanted}, not {value!r}") from None
        except ValueError as error:
            raise InputError(f"{origin}{called} must be {error}") from None
    return values


def _convert(value: Any, kind: Any, rules: Rules) -> Any:
    """Return `value` as a `kind`. Raise TypeError if it is none, ValueError if it breaks a rule."""
    members = members_of(kind)
    if len(members) > 1:
        # Text fits any word, so it is tried last.
        for member in sorted(members, key=lambda member: member is str):
            with suppress(TypeError):
                return _convert(value, member, rules)
        raise TypeError
    if get_origin(kind) is tuple:
        return _convert_items(value, get_args(kind), rules)
    if kind in _NOUNS:
        return _within_rules(_convert_scalar(value, kind, rules), rules)
    if kind is Any or isinstance(value, get_origin(kind) or kind):
        return value
    raise TypeError


def _convert_items(value: Any, kinds: tuple[Any, ...], rules: Rules) -> tuple[Any, ...]:
    value = value.tolist() if hasattr(value, "tolist") else value
    items = value if isinstance(value, list | tuple) else [value]
    if ... in kinds:
        kinds = kinds[:1] * len(items)
    if len(items) != len(kinds):
        raise TypeError
    return tuple(_convert(item, kind, rules) for item, kind in zip(items, kinds, strict=True))


def _convert_scalar(value: Any, kind: type, rules: Rules) -> Any:
    if getattr(value, "shape", None) == ():
        value = value.item()
    word = value.lower() if isinstance(value, str) else None
    if kind is NoneType and (value is None or word == "none" not in (rules.choices or ())):
        return None
    if kind is bool and (isinstance(value, bool) or word in ("true", "false")):
        return value is True or word == "true"
    if kind is str and isinstance(value, str | os.PathLike):
        return word if word in (rules.choices or ()) else os.fspath(value)
    if kind in (int, float) and isinstance(value, str | numbers.Real) and type(value) is not bool:
        with suppress(ValueError, OverflowError):
            number = float(value)
            if math.isfinite(number) and (kind is float or number.is_integer()):
                return kind(value if isinstance(value, int) else number)
    raise TypeError


def _within_rules(value: Any, rules: Rules) -> Any:
    if value is None:
        return None
    is_word = isinstance(value, str)
    choices = [choice for choice in rules.choices or () if isinstance(choice, str) == is_word]
    if choices and value not in choices:
        hint = suggestion(value, choices) if is_word else ""
        raise ValueError(f"one of {', '.join(map(str, choices))}, not {value!r}{hint}")
    if not is_word:
        if rules.minimum is not None and value < rules.minimum:
            raise ValueError(f"at least {rules.minimum:g}, not {value:g}")
        if rules.above is not None and value <= rules.above:
            raise ValueError(f"above {rules.above:g}, not {value:g}")
        if rules.maximum is not None and value > rules.maximum:
            raise ValueError(f"at most {rules.maximum:g}, not {value:g}")
    return value


def _describe(kind: Any) -> str:
    if len(members_of(kind)) > 1:
        return " or ".join(map(_describe, members_of(kind)))
    if get_origin(kind) is tuple:
        items = get_args(kind)
        count = "" if ... in items else f" of {len(items)}"
        return f"a list{count}, each item {_describe(items[0])}"
    return _NOUNS.get(kind) or f"a {getattr(kind, '__name__', kind)}"
