"""Why a connection to a device failed, in words for an alarm."""

import os
import ssl

CLOSED_BY_DEVICE = "the device closed the connection"


def explain(error: Exception | None) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its TLS certificate is not trusted ({error.verify_message})"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason})"
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return "timed out" if isinstance(error, TimeoutError) else str(error or "") or CLOSED_BY_DEVICE
