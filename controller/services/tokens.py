"""Operators' tokens: the file that names their holders, and the proof that stands for one on a network.

The file holds SHA-256(SHA-256(token)). The proof is SCRAM's (RFC 5802), without its password stretching, which a
random token does not need: neither the file nor a recorded command alone lets anyone give another command.
"""

import hashlib
import hmac
import re
import secrets
import tomllib
from pathlib import Path

import tomli_w

from grid_models.errors import InputError
from grid_models.files.text_file import read_text
from grid_models.files.whole_files import write_files

FORMAT = 1
MAX_OPERATORS = 200
_MAX_BYTES = 2**16
_HEAD = "# Who may command gridshed, with a hash of each one's token. Change it with `gridshed token`.\n"

Operators = dict[str, bytes]
"""Each name, with the hash of its token."""


def read_operators(path: Path) -> Operators:
    try:
        document = tomllib.loads(read_text(path, _MAX_BYTES))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    if not document:  # As when someone has made the file first, to set its owner and mode.
        return {}
    version, entries = document.get("format"), document.get("operators")
    if type(version) is int and version > FORMAT:
        raise InputError(f"{path}: format {version} is newer than this gridshed, which reads format {FORMAT}")
    if version != FORMAT or not isinstance(entries, dict):
        raise InputError(f"{path}: not a token file, which holds `format = {FORMAT}` and an [operators] table")
    if len(entries) > MAX_OPERATORS:
        raise InputError(f"{path}: more than the limit of {MAX_OPERATORS} operators")
    for name, digits in entries.items():
        _check_name(path, name)
        if not isinstance(digits, str) or not re.fullmatch("[0-9a-fA-F]{64}", digits.strip()):
            raise InputError(f"{path}: the hash of {name!r} is not 64 hexadecimal digits in quotes")
    return {name: bytes.fromhex(digits) for name, digits in entries.items()}


def add_operator(path: Path, name: str) -> str:
    """Make the file if need be, and give the new token. It is stored nowhere."""
    _check_name(path, name)
    operators = read_operators(path) if path.exists() else {}
    if name in operators:
        raise InputError(f"{path}: {name!r} has a token already; remove it first to make another")
    if len(operators) >= MAX_OPERATORS:
        raise InputError(f"{path}: already holds the limit of {MAX_OPERATORS} operators")
    token = secrets.token_hex(16)
    _write(path, operators | {name: _hash(_key(token))})
    return token


def remove_operator(path: Path, name: str) -> None:
    operators = read_operators(path)
    if operators.pop(name, None) is None:
        raise InputError(f"{path}: there is no operator {name!r}")
    _write(path, operators)


def challenge(site: str, bus: str, confirmation: str, order: bytes) -> bytes:
    """What a proof covers, so that it serves for one command at one bus, once."""
    return f"{site}\n{bus}\n{confirmation}\n".encode() + order


def prove(token: str, message: bytes) -> str:
    key = _key(token)
    return _mask(key, _hash(key), message).hex()


def holder(operators: Operators, token: str) -> str | None:
    stored = _hash(_key(token))
    return next((name for name, known in operators.items() if hmac.compare_digest(known, stored)), None)


def prover(operators: Operators, proof: str, message: bytes) -> str | None:
    if re.fullmatch("[0-9a-fA-F]{64}", proof):
        for name, known in operators.items():
            if hmac.compare_digest(known, _hash(_mask(bytes.fromhex(proof), known, message))):
                return name
    return None


def _hash(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _key(token: str) -> bytes:
    return _hash(token.strip().encode(errors="replace"))


def _mask(value: bytes, stored: bytes, message: bytes) -> bytes:
    return (int.from_bytes(value) ^ int.from_bytes(hmac.digest(stored, message, "sha256"))).to_bytes(32)


def _check_name(path: Path, name: str) -> None:
    if not 0 < len(name) <= 60 or not name.isprintable() or name != name.strip():
        raise InputError(f"{path}: {name!r:.70}: a name is 1 to 60 printable characters, with no space at either end")


def _write(path: Path, operators: Operators) -> None:
    """In one step, since daemons read it at any time, and keeping the owner and mode by which they do."""
    text = _HEAD + tomli_w.dumps({"format": FORMAT, "operators": {n: known.hex() for n, known in operators.items()}})
    write_files({path: text}, modes={} if path.exists() else {path: 0o644})
