"""An agent's state as JSON, and back."""

import inspect
from dataclasses import is_dataclass
from functools import cache
from typing import Any, get_args, get_origin

from pydantic import ConfigDict, TypeAdapter, with_config
from typing_extensions import TypedDict

_CONFIG = ConfigDict(ser_json_inf_nan="constants", ser_json_bytes="hex", val_json_bytes="hex")


def dump(part: object) -> bytes:
    kind: type = type(part)
    return _adapter(kind).dump_json(_collect(part))


def restore(part: object, snapshot: bytes) -> None:
    """Put a freshly built ``part`` in the dumped state. Raises ``ValueError`` if the snapshot does not fit."""
    kind: type = type(part)
    state = _adapter(kind).validate_json(snapshot)
    if state is None:
        raise ValueError("the snapshot is empty")
    _assign(part, state)


def _is_part(hint: Any) -> bool:
    return isinstance(hint, type) and not is_dataclass(hint) and bool(inspect.get_annotations(hint))


@cache
def _fields(kind: type) -> tuple[tuple[str, bool], ...]:
    """The name of each piece of state, and whether it is a part, or a list of parts, with state of its own."""
    hints = inspect.get_annotations(kind)
    return tuple((name, _is_part(hint) or any(map(_is_part, get_args(hint)))) for name, hint in hints.items())


def _shape(hint: Any) -> Any:
    if get_origin(hint) is list:
        return list[_shape(get_args(hint)[0])]  # type: ignore[misc]
    if not _is_part(hint):
        return hint
    fields = {name: _shape(inner) for name, inner in inspect.get_annotations(hint).items()}
    return with_config(_CONFIG)(TypedDict(hint.__name__, fields))  # type: ignore[operator]


@cache
def _adapter(kind: type) -> TypeAdapter[Any]:
    # Only the outermost config serialises, and a bare TypedDict may not be given one; hence the union.
    return TypeAdapter(_shape(kind) | None, config=_CONFIG)


def _collect(part: object) -> Any:
    if isinstance(part, list):
        return list(map(_collect, part))
    kind: type = type(part)
    return {name: _collect(getattr(part, name)) if nested else getattr(part, name) for name, nested in _fields(kind)}


def _assign(part: object, state: Any) -> None:
    if isinstance(part, list):
        for each, its_state in zip(part, state, strict=True):
            _assign(each, its_state)
        return
    kind: type = type(part)
    for name, nested in _fields(kind):
        if nested:
            _assign(getattr(part, name), state[name])
        else:
            setattr(part, name, state[name])
