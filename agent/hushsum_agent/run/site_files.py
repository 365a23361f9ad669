"""A standing site's study and site file, which its owner may change while it serves."""

from msgspec.structs import replace

from hushsum_agent.owner.policy import policy_in
from hushsum_agent.owner.site_file import SiteSettings
from hushsum_core.errors import InputError
from hushsum_core.study import Study
from hushsum_core.study.watched import Watched
from hushsum_keydist.identity import Identity


class SiteFiles:
    def __init__(
        self, study: Watched[Study], owner: Watched[SiteSettings], identity: Identity
    ) -> None:
        self._study = study
        self._owner = owner
        self._key = identity.public
        # Whether the coordinator has admitted this process before.
        self.admitted = False

    @property
    def study(self) -> Study:
        return self._study.value

    @property
    def owner(self) -> SiteSettings:
        owner = self._owner.value
        return replace(owner, policy=policy_in(self.study, owner.policy))

    @property
    def outdated(self) -> bool:
        return self._study.outdated or self._owner.outdated

    def refresh(self) -> bool:
        """True if either has changed."""
        return any([self._study.refresh(self._check), self._owner.refresh()])

    def _check(self, study: Study) -> None:
        if not study.standing:
            raise InputError("The study now has a [model], so it takes no requests.")
        if study.place_of(self._key) is None:
            raise InputError("No party has this key any more. Restart with the new key, or stop.")
