"""What stands between a member and the relay: a web proxy, and a private certificate authority."""

import datetime
import ipaddress
import sys
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from support.commands import ENVIRONMENT

# By folder, so that a certificate can be renewed.
_ROOTS = {}


def start_proxy(study, address, *flags, prefix=()):
    script = Path(__file__).with_name("proxy.py")
    proxy = study.start([*prefix, sys.executable, script, address, *flags])
    proxy.wait_for("Listening.")
    return proxy


def behind(proxy, **more):
    """An environment whose only proxy is this one."""
    plain = {name: value for name, value in ENVIRONMENT.items() if "proxy" not in name.lower()}
    return plain | {"https_proxy": proxy} | {name: str(value) for name, value in more.items()}


def certify(folder, ip, days_left=1):
    """Returns the authority's file, and the relay's flags."""
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    root = _ROOTS.setdefault(folder, ec.generate_private_key(ec.SECP256R1()))
    leaf = ec.generate_private_key(ec.SECP256R1())

    def issue(subject, key, *extensions):
        name, issuer = (x509.Name.from_rfc4514_string(f"CN={x}") for x in (subject, "authority"))
        serial = x509.random_serial_number()
        builder = x509.CertificateBuilder(
            issuer,
            name,
            key.public_key(),
            serial,
            now - 9 * day,
            now + (999 if key is root else days_left) * day,
        )
        for extension in (
            *extensions,
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(root.public_key()),
        ):
            builder = builder.add_extension(extension, isinstance(extension, x509.BasicConstraints))
        path = folder / f"{subject}.pem"
        path.write_bytes(
            builder.sign(root, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)
        )
        return path

    signs_certificates = x509.KeyUsage(*(place == 5 for place in range(9)))
    authority = issue("authority", root, x509.BasicConstraints(True, None), signs_certificates)
    chain = issue(
        "relay", leaf, x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(ip))])
    )
    formats = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    (key := folder / "private.pem").write_bytes(
        leaf.private_bytes(*formats, serialization.NoEncryption())
    )
    return authority, ["--cert", chain, "--cert-key", key]
