"""What an agent refuses from a coordinator that does not keep to the protocol."""

from unittest.mock import Mock

import pytest

from hushsum_agent.owner.policy import Policy
from hushsum_agent.run.session import Engine, Session
from hushsum_core.errors import InputError, PartyError
from hushsum_core.protocol import control
from hushsum_keydist.handshake import issue_ticket
from support.keyed import greet, roster


class Scene:
    """The session of party1. The test plays the coordinator and the other parties."""

    def __init__(self, *, loaded=True, min_parties=1, **run):
        study, self.identities, _ = roster(**run)
        self.engine, self.said = Mock(Engine), []
        self.others = greet(study, self.identities)
        policy = Policy(min_parties=min_parties)
        self.session = Session(study, self.identities[1], 1, policy, None, self.engine)
        self.session.connected(self.said.append)
        if loaded:
            self.session.loaded()

    @property
    def offer(self):
        return [message for message in self.said if isinstance(message, control.Offer)][-1]

    def begin(self, *members):
        hellos = tuple(self.offer.hello if m == 1 else self.others[m].hello for m in members)
        self.session.receive(control.Begin(hellos))
        return hellos

    def start(self):
        """The whole handshake. Returns its last two messages."""
        leader = self.others[0]
        leader.begin(self.begin(0, 1, 2))
        grant = control.Granted(leader.grants()[:1])
        confirmed = control.Confirmed(tuple(leader.proof(place) for place in range(3)))
        self.session.receive(grant)
        self.session.receive(confirmed)
        return grant, confirmed


@pytest.mark.parametrize(("drop_absent", "members"), [(False, (0, 1)), (True, (1,))])
def test_the_coordinator_cannot_leave_out_more_than_the_study_allows(drop_absent, members):
    scene = Scene(drop_absent=drop_absent)
    with pytest.raises(PartyError, match="The coordinator left out a party"):
        scene.begin(*members)
    scene.engine.dial.assert_not_called()


def test_the_owners_least_number_of_parties_holds_after_a_drop():
    strict, content = (Scene(min_parties=least, drop_absent=True) for least in (3, 2))
    with pytest.raises(InputError, match="only 2 parties"):
        strict.begin(0, 1)
    strict.engine.dial.assert_not_called()
    content.begin(0, 1)
    content.engine.dial.assert_called_once()


def test_the_coordinators_text_cannot_steer_a_terminal():
    session = Scene().session
    session.receive(control.Membership(("a\x1b[2Jb",)))
    assert session.missing == ("a [2Jb",)
    with pytest.raises(PartyError) as caught:
        session.receive(control.End(4, "a\x1b[2Jb"))
    assert str(caught.value) == "a [2Jb"


def test_only_a_ticket_for_the_current_offer_admits_a_caller():
    scene = Scene(loaded=False)
    assert not scene.session.admits(b"")
    scene.session.loaded()
    ticket = issue_ticket(scene.identities[0], 0, scene.offer.hello.ephemeral_key)
    assert scene.session.admits(ticket)
    scene.session.receive(control.Renew())
    assert not scene.session.admits(ticket)


def test_repeated_handshake_messages_do_not_start_the_same_keys_again():
    scene = Scene()
    for message in scene.start():
        scene.session.receive(message)
    scene.engine.start.assert_called_once()
    assert sum(isinstance(message, control.Confirm) for message in scene.said) == 1


def test_a_hello_that_has_begun_an_attempt_is_offered_again_as_used():
    scene = Scene()
    scene.begin(0, 1, 2)
    scene.session.connected(scene.said.append)
    assert scene.offer.used


def test_the_coordinator_cannot_declare_success_before_there_is_a_result():
    with pytest.raises(PartyError, match="ended before"):
        Scene().session.receive(control.End(0))


def test_the_end_of_an_abandoned_attempt_is_not_taken_for_the_runs():
    scene = Scene()
    scene.start()
    (config,) = scene.engine.start.call_args.args
    scene.session.receive(control.Renew())
    scene.session.finished(config, PartyError("Too late."))
    assert scene.session.result is None
