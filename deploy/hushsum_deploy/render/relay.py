"""The relay's flags are checked here, since an engine would restart a refused relay for ever."""

from collections.abc import Sequence

from hushsum_core.errors import InputError
from hushsum_core.study import Study
from hushsum_deploy.placement import RELAY, Placement


def check_tls(study: Study, members: Sequence[Placement]) -> None:
    for relay in (member for member in members if member.role == RELAY):
        if not str(study.relay).startswith("wss"):
            if relay.files:
                raise InputError("The study's relay is ws://, which has no TLS. Leave --cert out.")
        elif "--cert" not in relay.files and (relay.files or not relay.has_flag("--listen")):
            raise InputError(
                'The study\'s relay is wss://. Give --flags "relay=--cert FILE --cert-key FILE", '
                'or --flags "relay=--listen [HOST:]PORT" behind a reverse proxy that has them.'
            )
