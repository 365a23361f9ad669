"""Who can send to an agent's port, and how much."""

import asyncio
import contextlib
from unittest.mock import Mock

import pytest
import zmq
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils.monitor import recv_monitor_message

from hushsum_agent.transport.dealer import Dealer
from hushsum_agent.transport.direct import DirectTransport, largest_frame
from hushsum_agent.transport.links import Links
from hushsum_agent.transport.sockets import listen_address
from hushsum_core.protocol.timeouts import Timeouts
from hushsum_core.study.members import Address, Member
from hushsum_keydist.records import DATA, PROBE
from support.commands import PATIENCE
from support.keyed import agree, roster

LARGEST = largest_frame(2)


@pytest.fixture
def transport():
    with contextlib.closing(DirectTransport(Address("127.0.0.1", 0), 2)) as opened:
        yield opened
        opened.stop_accepting()


@contextlib.contextmanager
def calling(transport):
    """A DEALER socket that shows a ticket, and a function that waits for its next event."""
    with zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
        dealer.linger, dealer.reconnect_ivl = 0, -1
        dealer.plain_username, dealer.plain_password = b"hushsum", b"ticket"
        watched = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        with dealer.get_monitor_socket(watched) as events:
            events.rcvtimeo = 1000 * PATIENCE
            dealer.connect(f"tcp://{transport.address}")
            try:
                yield dealer, lambda: recv_monitor_message(events)["event"]
            finally:
                dealer.disable_monitor()


@contextlib.contextmanager
def checking_tickets(context):
    authenticator = ThreadAuthenticator(context)
    authenticator.start()
    authenticator.configure_plain(passwords={"hushsum": "ticket"})
    try:
        yield
    finally:
        authenticator.stop()


@contextlib.asynccontextmanager
async def admitted(transport):
    with transport.authenticating(b"ticket".__eq__), calling(transport) as (dealer, next_event):
        assert await asyncio.to_thread(next_event) == zmq.EVENT_HANDSHAKE_SUCCEEDED
        yield dealer, next_event


async def test_a_caller_with_the_wrong_ticket_is_not_admitted(transport):
    with transport.authenticating(b"another".__eq__), calling(transport) as (_, next_event):
        assert await asyncio.to_thread(next_event) == zmq.EVENT_DISCONNECTED


async def test_a_frame_over_the_largest_record_ends_the_connection(transport):
    async with admitted(transport) as (dealer, next_event):
        dealer.send(bytes(LARGEST))
        assert transport.router.poll(1000 * PATIENCE)
        assert len(transport.router.recv_multipart()[1]) == LARGEST
        dealer.send(bytes(LARGEST + 1))
        assert next_event() == zmq.EVENT_DISCONNECTED


async def test_extra_frames_are_counted_and_never_taken_for_a_route(transport):
    links = Mock(refused=0, troubled=False, **{"receive.return_value": False})
    async with admitted(transport) as (dealer, _):
        dealer.send_multipart([b"record", b"extra", b"extra"])
        assert transport.router.poll(1000 * PATIENCE)
        transport.receive(links)
    assert (links.refused, transport.router.rcvmore) == (2, False)


def test_queues_handshakes_and_acknowledgements_are_bounded(transport):
    """To ZeroMQ, zero or less means no bound."""
    assert 0 < transport.router.rcvhwm * LARGEST <= 2**28
    assert transport.router.handshake_ivl > 0
    peer = Member("north", b"", transport.address)
    with Dealer(transport.context, peer, b"ticket", Timeouts(10, 3)).socket as dealer:
        assert 0 < dealer.maxmsgsize <= 1024


@pytest.mark.parametrize("genuine", [False, True])
def test_records_wait_until_the_listener_has_proved_its_keys(transport, genuine):
    study, identities, _ = roster(2)
    mine, theirs = agree(study, identities)
    with zmq.Context() as context, context.socket(zmq.ROUTER) as listener:
        listener.linger, listener.plain_server, listener.rcvtimeo = 0, True, 1000 * PATIENCE
        with checking_tickets(context):
            port = listener.bind_to_random_port("tcp://127.0.0.1")
            peer = Member("peer", b"", Address("127.0.0.1", port))
            transport.connect({1: (peer, b"ticket")}, Timeouts(10, 3))
            links = Links(mine, study.graph, transport)
            links.out_links[1].send(b"message")
            transport.start(links)
            route, challenge = listener.recv_multipart()
            assert challenge[0] == PROBE
            replies = Mock(**{"reply.side_effect": lambda *frames: listener.send_multipart(frames)})
            if genuine:
                Links(theirs, study.graph, replies).receive(route, challenge)
            else:
                listener.send_multipart([route, bytes(60)])
            transport.poll(links, PATIENCE)
            connection = transport.dealers[1]
            assert (connection.proven, len(connection.backlog)) == (genuine, not genuine)
            if genuine:
                assert [listener.recv_multipart()[1][0] for _ in range(2)] == [PROBE, DATA]
                # Whoever takes over the address must prove the keys anew.
                assert connection.socket.reconnect_ivl == -1


@pytest.mark.parametrize(
    ("host", "bound"), [("localhost", "127.0.0.1"), ("127.0.0.9", "127.0.0.9"), ("::1", "::1")]
)
def test_a_study_on_loopback_listens_on_loopback_only(host, bound):
    assert listen_address(Address(host, 7401), None) == (bound, 7401)
