"""Which web proxy, if any, the environment names for the relay."""

import ipaddress
import urllib.request

from hushsum_core.study.members import parse_relay


def proxy_for(url: str) -> str | None:
    """By https_proxy and no_proxy. As for curl, a proxy may be written with no scheme."""
    proxies = urllib.request.getproxies()
    proxy = proxies.get("https")
    if not proxy and not url.startswith("wss"):
        proxy = proxies.get("http")
    if not proxy:
        return None
    address = parse_relay(url)
    if urllib.request.proxy_bypass(str(address)):
        return None
    # The standard library compares only text, so it knows no range and no bare IPv6 address.
    if any(_covers(entry, address.host) for entry in proxies.get("no", "").split(",")):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _covers(entry: str, host: str) -> bool:
    """Whether the entry is an IP address or a range that holds the host. No name is looked up."""
    bare = entry.strip().replace("[", "").replace("]", "")
    try:
        return ipaddress.ip_address(host) in ipaddress.ip_network(bare, strict=False)
    except ValueError:
        return False
