"""The site key, the text in which it is stored, and its rotation.

A key is replaced in three stages, each of which is copied to every PC before the next begins. Any two consecutive
stages understand each other, so no link goes down:

    stage      signs   accepts
    (start)    old     old
    add        old     old, new
    promote    new     old, new
    retire     new     new
"""

import hashlib
import re
import secrets
import tomllib
from dataclasses import dataclass
from typing import Self

FORMAT = 1
KEY_BYTES = 32
_ROLES = ("signing", "next", "previous")


def key_id(key: bytes) -> str:
    """A fingerprint that is safe to show."""
    return hashlib.blake2s(key, digest_size=4, person=b"key id").hexdigest()


@dataclass(frozen=True, slots=True, repr=False)
class KeyRing:
    """The key that signs, and at most one more that is accepted during a rotation."""

    signing: bytes
    next: bytes | None = None
    previous: bytes | None = None

    def __repr__(self) -> str:
        return f"KeyRing({self.ids()})"

    @classmethod
    def make(cls) -> Self:
        return cls(secrets.token_bytes(KEY_BYTES))

    def by_role(self) -> dict[str, bytes]:
        return {role: key for role in _ROLES if (key := getattr(self, role))}

    def keys(self) -> list[bytes]:
        return list(self.by_role().values())

    def ids(self) -> dict[str, str]:
        return {role: key_id(key) for role, key in self.by_role().items()}

    @property
    def due(self) -> str:
        """The stage that comes next."""
        return "promote" if self.next else "retire" if self.previous else "add"

    def advanced(self) -> "KeyRing":
        """The ring after the stage that is due."""
        if self.next:
            return KeyRing(self.next, previous=self.signing)
        if self.previous:
            return KeyRing(self.signing)
        return KeyRing(self.signing, next=secrets.token_bytes(KEY_BYTES))


# Public, and so only for daemons that all run on one machine's loopback.
DEVELOPMENT = KeyRing(b"gridshed development key, public")


def parse_keys(text: str) -> KeyRing:
    """Raises ValueError, which never quotes the text, since any part of it may be a key."""
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = re.search(r"at (line \d+), column \d+\)$", str(error))
        raise ValueError(f"{line[1] + ': ' if line else ''}not a key file; `gridshed key make` writes one") from None
    version = document.pop("format", None)
    if type(version) is int and version > FORMAT:
        raise ValueError(f"the key file's format is newer than this gridshed, which reads format {FORMAT}")
    if version != FORMAT or "signing" not in document or not set(document) <= set(_ROLES):
        raise ValueError("not a key file, which holds `format`, `signing` and perhaps `next` or `previous`")
    if len(document) > 2:
        raise ValueError("a key file holds `next` or `previous`, not both")
    for role, digits in document.items():
        if not isinstance(digits, str) or not re.fullmatch(f"[0-9a-fA-F]{{{2 * KEY_BYTES}}}", digits.strip()):
            raise ValueError(f"`{role}` is not {2 * KEY_BYTES} hexadecimal digits in quotes")
    return KeyRing(**{role: bytes.fromhex(digits.strip()) for role, digits in document.items()})


def dump_keys(ring: KeyRing) -> str:
    lines = ["# A gridshed site key. Whoever holds it can shed load: keep it secret.", f"format = {FORMAT}"]
    lines += [f'{role} = "{key.hex()}"  # id {key_id(key)}' for role, key in ring.by_role().items()]
    return "\n".join([*lines, ""])
