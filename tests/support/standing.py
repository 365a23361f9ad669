"""A standing study of real processes."""

import contextlib

import tomli_w

import hushsum
from hushsum_agent.owner.approvals import Approvals
from hushsum_agent.owner.ledger import Ledger
from hushsum_core.study.members import format_public_key
from hushsum_keydist.identity import Identity
from support.commands import HUSHSUM, hushsum_json, wait_until
from support.studies import HandStudy

ANALYSTS = ("ana", "bo")


class StandingStudy(HandStudy):
    """`running` has each member's latest process. A site's state is the folder of its name."""

    def __init__(self, folder, version=2, **options):
        super().__init__(folder, version=version, **options)
        del self.contents["model"]
        self.contents["analysts"], self.running = {}, {}
        for name in ANALYSTS:
            (identity := Identity()).save(self.key(name))
            self.contents["analysts"][name] = {"key": format_public_key(identity.public)}
        self.path.write_text(tomli_w.dumps(self.contents), encoding="utf-8")

    def serve(self, name, *flags, prefix=()):
        files = ["--key", self.key(name), "--data", self.data(name), "--state", self.folder / name]
        self.running[name] = self.start([*prefix, *HUSHSUM, "serve", self.path, *files, *flags])
        return self.running[name]

    def open(self, *hub_flags, **site_flags):
        """Start everyone, and wait until they are up."""
        self.running["coordinator"] = self.coordinator(*hub_flags)
        for site in [self.serve(name, *site_flags.get(name, ())) for name in self.names]:
            site.wait_for("Ready for requests")
        return self

    def kill(self, name):
        self.running[name].process.kill()
        self.running[name].wait()

    def fit(self, formula, analyst="ana", **options):
        with hushsum.connect(self.path, self.key(analyst)) as sites:
            return sites.fit(formula, **options)

    def ask(self, formula, *flags, analyst="ana", prefix=()):
        """The command, in the background."""
        words = ["--study", self.path, "--key", self.key(analyst), "--formula", formula, *flags]
        return self.start([*prefix, *HUSHSUM, "fit", *words, "--json"])

    def requests(self, name, *flags):
        return hushsum_json("requests", "--state", self.folder / name, *flags)

    def await_waiting(self, name):
        """The id of the request that waits for this owner."""
        folder = self.folder / name / "requests"
        (path,) = wait_until(lambda: list(folder.glob("*.waiting.json")), "a request waits")
        return path.name.partition(".")[0]

    def waiting(self, name, title=None):
        """The request that waits for this owner, or the one with this title however it stands."""

        def found():
            with contextlib.suppress(hushsum.InputError):
                listed = Approvals(self.folder / name).listed()
                return [
                    a for state, a in listed if (a.title == title if title else state == "waiting")
                ]

        (approval,) = wait_until(found, "a request waits")
        return approval

    def decide(self, name, decision, reason="", title=None):
        return Approvals(self.folder / name).decide(self.waiting(name, title).id, decision, reason)

    def ledger(self, name):
        return list(Ledger(self.folder / name).entries())
