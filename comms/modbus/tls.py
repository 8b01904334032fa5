"""TLS contexts for Modbus. Each function raises ValueError for a file that cannot be used."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def client_context(ca_file: str, cert_file: str | None, key_file: str | None) -> ssl.SSLContext:
    """It trusts this authority alone, and checks the device's name."""
    context = _context(ssl.PROTOCOL_TLS_CLIENT, cert_file, key_file)
    with _explained(f"the CA file {ca_file}", "not PEM"):
        context.load_verify_locations(ca_file)
    return context


def server_context(cert_file: Path, key_file: Path | None) -> ssl.SSLContext:
    """It asks clients for no certificate."""
    return _context(ssl.PROTOCOL_TLS_SERVER, cert_file, key_file)


def _context(side: int, cert_file: str | Path | None, key_file: str | Path | None) -> ssl.SSLContext:
    context = ssl.SSLContext(side)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    if cert_file:
        what = f"the certificate {cert_file}" + (f" with the key {key_file}" if key_file else "")
        with _explained(what, "not PEM, or the key is missing, has a password or belongs to another certificate"):
            # An empty password makes an encrypted key fail, where OpenSSL would otherwise prompt.
            context.load_cert_chain(cert_file, key_file, password="")
    return context


@contextmanager
def _explained(what: str, bad_content: str) -> Iterator[None]:
    try:
        yield
    except (ssl.SSLError, ValueError):
        raise ValueError(f"cannot use {what}: {bad_content}") from None
    except OSError as error:
        raise ValueError(f"cannot use {what}: {error.strerror}") from None
