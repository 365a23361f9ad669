"""The relay's certificate, and the flags that name it."""

import ssl
from pathlib import Path

from hushsum_core.errors import InputError


def check_tls_flags(url: str, *, cert: bool, cert_key: bool, listen: bool, how: str = "") -> None:
    """Each flag says whether it was given. `how` says where the relay's flags go."""
    if not url.startswith("wss"):
        if cert or cert_key:
            raise InputError("The study's relay is ws://, which has no TLS. Leave --cert out.")
    elif not cert and (cert_key or not listen):
        raise InputError(
            f"The study's relay is wss://. Give {how}--cert FILE and --cert-key FILE, or --listen "
            "[HOST:]PORT behind a reverse proxy that has them."
        )


def load_certificate(certificate: Path, key: Path | None) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # With no password given, OpenSSL would wait for one at the terminal.
        context.load_cert_chain(certificate, key, password=b"")
    except OSError as error:
        cause = (
            "they are not a matching pair" if isinstance(error, ssl.SSLError) else error.strerror
        )
        raise InputError(
            f"Cannot use the certificate {certificate} and its key: {cause}. Give the PEM chain to "
            "--cert, and its private key, with no passphrase, to --cert-key."
        ) from None
    return context
