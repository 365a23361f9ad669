"""A relay's study and certificate, which its keeper may change while it runs."""

import contextlib
import logging
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509

from hushsum_core.errors import InputError
from hushsum_core.study import Study
from hushsum_core.study.watched import Watched
from hushsum_deploy.relay.server import Relay
from hushsum_deploy.relay.tls import load_certificate

_log = logging.getLogger("hushsum")


class RelayFiles:
    """`tls` always gives new callers the last good certificate."""

    def __init__(
        self,
        study: Watched[Study],
        cert: Path | None,
        key: Path | None,
        show: Callable[[str], None],
    ) -> None:
        self._study = study
        self._url = study.value.relay
        self._show = show
        self._cert = cert
        self._contexts = None
        self.tls = None
        if cert is not None:
            paths = [cert, key] if key else [cert]
            self._contexts = contexts = Watched(lambda: load_certificate(cert, key), paths)
            self.tls = contexts.value
            # It is called in every handshake, with or without a server's name.
            self.tls.sni_callback = lambda link, name, _: setattr(link, "context", contexts.value)
            try:
                self._check_expiry()
            except InputError as error:
                _log.warning("%s", error)

    def follow(self, relay: Relay) -> None:
        if self._study.refresh(self._check_study):
            relay.adopt(self._study.value)
        if self._contexts is not None and self._contexts.refresh(self._check_expiry):
            self._show("The certificate has changed.")

    def _check_study(self, study: Study) -> None:
        if study.relay != self._url:
            raise InputError("The study has another [relay]. Restart the relay for that.")

    def _check_expiry(self, context: object = None) -> None:
        assert self._cert is not None
        with contextlib.suppress(OSError, ValueError):
            end = x509.load_pem_x509_certificate(self._cert.read_bytes()).not_valid_after_utc
            if end < datetime.now(UTC):
                raise InputError(
                    f"The certificate {self._cert} expired on {end:%Y-%m-%d}. Renew it."
                )
