"""An agent's state as JSON, and back.

State is stored by position, in the order of each class's annotations, so no attribute's name is part of the format.
"""

import inspect
import json
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from enum import Enum
from functools import cache
from types import NoneType, UnionType
from typing import Any, ClassVar, Literal, Union, cast, get_args, get_origin

Convert = Callable[[Any], Any]


def dump(part: object) -> bytes:
    return json.dumps(_collect(part), separators=(",", ":"), check_circular=False).encode()


def restore(part: object, snapshot: bytes) -> None:
    """Put a freshly built ``part`` in the dumped state. Raises ``ValueError`` if the snapshot does not fit."""
    try:
        _assign(part, json.loads(snapshot))
    except (TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"the snapshot has another shape: {error}") from None


def labelled(part: object, snapshot: bytes) -> Any:
    """A snapshot of such a part, with today's names on its parts, to say where two differ."""
    return _label(part, json.loads(snapshot))


@dataclass(frozen=True, slots=True)
class _Codec:
    encode: Convert | None
    """None for a value that is JSON as it stands."""
    decode: Convert


@cache
def _hints(kind: type) -> dict[str, Any]:
    hints = {name: hint for base in reversed(kind.__mro__) for name, hint in inspect.get_annotations(base).items()}
    return {name: hint for name, hint in hints.items() if get_origin(hint) is not ClassVar}


def _is_part(hint: Any) -> bool:
    """A part is built from the site and then given its state. Anything else is a value, and is built from JSON."""
    if get_origin(hint) is list:
        return _is_part(get_args(hint)[0])
    plain = not isinstance(hint, type) or hint.__module__ == "builtins"
    return not (plain or is_dataclass(hint) or issubclass(hint, Enum))


@cache
def _members(kind: type) -> list[tuple[str, _Codec | None]]:
    return [(name, None if _is_part(hint) else _codec(hint)) for name, hint in _hints(kind).items()]


def _collect(part: object) -> list[Any]:
    if isinstance(part, list):
        return list(map(_collect, part))
    kind: type = type(part)
    state = []
    for name, codec in _members(kind):
        encode = codec.encode if codec else _collect
        state.append(encode(getattr(part, name)) if encode else getattr(part, name))
    return state


def _assign(part: object, state: Any) -> None:
    if isinstance(part, list):
        for each, its_state in zip(part, _checked(state, list), strict=True):
            _assign(each, its_state)
        return
    kind: type = type(part)
    for (name, codec), value in zip(_members(kind), _checked(state, list), strict=True):
        if codec:
            setattr(part, name, codec.decode(value))
        else:
            _assign(getattr(part, name), value)


def _label(part: object, state: Any) -> Any:
    if not isinstance(state, list):
        return state
    if isinstance(part, list):
        return [_label(each, its_state) for each, its_state in zip(part, state, strict=True)]
    kind: type = type(part)
    pairs = zip(_members(kind), state, strict=True)
    return {name: value if codec else _label(getattr(part, name), value) for (name, codec), value in pairs}


def _checked(value: Any, kind: type | tuple[type, ...]) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"the snapshot holds {value!r:.40} in the wrong place")
    return value


def _codec(hint: Any) -> _Codec:
    origin, inner = get_origin(hint), get_args(hint)
    if origin in (UnionType, Union):
        (kind,) = (each for each in inner if each is not NoneType)
        return _optional(_codec(kind))
    if origin is list:
        return _list(_codec(inner[0]))
    if origin is dict:
        pairs = _list(_row(inner, tuple))
        return _Codec(lambda table: (pairs.encode or list)(table.items()), lambda rows: dict(pairs.decode(rows)))
    if origin is tuple:
        return _row(inner, tuple)
    if origin is Literal:
        return _Codec(None, lambda value: inner[inner.index(value)])
    if hint is bytes:
        return _Codec(bytes.hex, bytes.fromhex)
    if issubclass(hint, Enum):
        return _Codec(lambda member: member.value, hint)
    if is_dataclass(hint):
        return _record(cast(type, hint))
    return _Codec(None, lambda value: _checked(value, (int, float) if hint is float else hint))


def _optional(codec: _Codec) -> _Codec:
    def or_none(convert: Convert) -> Convert:
        return lambda value: None if value is None else convert(value)

    return _Codec(codec.encode and or_none(codec.encode), or_none(codec.decode))


def _list(codec: _Codec) -> _Codec:
    def each(convert: Convert) -> Convert:
        return lambda values: list(map(convert, values))

    return _Codec(codec.encode and each(codec.encode), lambda values: each(codec.decode)(_checked(values, list)))


def _row(hints: tuple[Any, ...], build: Convert) -> _Codec:
    codecs = list(map(_codec, hints))

    def encode(values: Any) -> list[Any]:
        return [codec.encode(value) if codec.encode else value for codec, value in zip(codecs, values, strict=True)]

    def decode(values: Any) -> Any:
        return build([codec.decode(value) for codec, value in zip(codecs, _checked(values, list), strict=True)])

    return _Codec(encode if any(codec.encode for codec in codecs) else None, decode)


def _record(kind: type) -> _Codec:
    hints = _hints(kind)
    row = _row(tuple(hints.values()), lambda values: kind(*values))
    return _Codec(lambda record: (row.encode or list)([getattr(record, name) for name in hints]), row.decode)
