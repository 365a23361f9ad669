"""The relay's flags are checked here, since an engine would restart a refused relay for ever."""

from collections.abc import Sequence

from hushsum_core.study import Study
from hushsum_deploy.placement import RELAY, Placement
from hushsum_deploy.relay.tls import check_tls_flags


def check_tls(study: Study, members: Sequence[Placement]) -> None:
    for relay in (member for member in members if member.role == RELAY):
        check_tls_flags(
            str(study.relay),
            cert="--cert" in relay.files,
            cert_key="--cert-key" in relay.files,
            listen=relay.has_flag("--listen"),
            how='--flags "relay=..." with ',
        )
