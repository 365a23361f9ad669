"""A study's members, with their addresses and public keys as people write them."""

import base64
import ipaddress
import re
from dataclasses import dataclass
from typing import NamedTuple

from hushsum_core.errors import InputError, printable

_PREFIX = "ed25519:"
_FORM = re.compile(
    r"(?:tcp://)?(?:\[(?P<ipv6>[^\]]+)\]|(?P<host>[A-Za-z0-9_][A-Za-z0-9_.-]{0,252}|\*|)):"
    r"(?P<port>[0-9]{1,5})"
)


class Address(NamedTuple):
    """A host and a port. An empty host stands for every interface."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Member:
    """A party or the coordinator. `key` is raw Ed25519; `address` is where the others dial.

    A member without an address can only dial out, and the relay carries its traffic.
    `contact` is for people, and is no part of a fingerprint.
    """

    name: str
    key: bytes
    address: Address | None
    contact: str = ""

    @property
    def with_contact(self) -> str:
        return f"{self.name} ({printable(self.contact, 200)})" if self.contact else self.name


def parse_address(text: str, what: str, *, to_bind: bool = False) -> Address:
    """Only an address to bind may leave out the host, or give port 0 for the system's choice."""
    text = text.strip()
    form = _FORM.fullmatch(f":{text}" if to_bind and text.isdigit() else text)
    if form and int(form["port"]) < 2**16 and (form["ipv6"] is None or _is_ipv6(form["ipv6"])):
        address = Address(form["ipv6"] or form["host"].replace("*", ""), int(form["port"]))
        labels_fit = all(0 < len(label) < 64 for label in address.host.rstrip(".").split("."))
        if (labels_fit or not address.host) and (to_bind or (address.host and address.port)):
            return address
    raise InputError(
        f"{what} is {text[:80]!r}. Write HOST:PORT, such as north.example.org:7401 or "
        "[2001:db8::1]:7401."
    )


def parse_relay(url: str) -> Address:
    """The host and port of a relay's URL, which may also have a path for a reverse proxy."""
    form = re.fullmatch(r"(wss?)://([^/@?#\s]+)(?:/[\w./~-]*)?", url, re.ASCII)
    if not form:
        # Never echoed: it may hold a password.
        raise InputError(
            "The relay's address must be like wss://hub.example.org or ws://host:port."
        )
    has_port = re.search(r":[0-9]*$", form[2])
    default = ":443" if form[1] == "wss" else ":80"
    return parse_address(form[2] + ("" if has_port else default), "The relay's host")


def _is_ipv6(text: str) -> bool:
    try:
        ipaddress.IPv6Address(text)
    except ValueError:
        return False
    return re.fullmatch(r"[0-9A-Za-z:.%_-]+", text) is not None


def format_public_key(raw: bytes) -> str:
    return _PREFIX + base64.urlsafe_b64encode(raw).decode().rstrip("=")


def parse_public_key(text: str, what: str) -> bytes:
    form = re.fullmatch(_PREFIX + r"([A-Za-z0-9_-]{43})", text.strip())
    if not form:
        # Never echoed: it may be a private key pasted by mistake.
        raise InputError(
            f"{what} is not a public key. Paste the whole line that `hushsum keygen` printed; "
            f"it starts with {_PREFIX}"
        )
    return base64.urlsafe_b64decode(form[1] + "=")
