"""What a release owes to a file of an earlier one."""


def holds(whole, part):
    """A later release may add keys, and must keep these."""
    if isinstance(part, dict):
        return all(key in whole and holds(whole[key], value) for key, value in part.items())
    if isinstance(part, list):
        return len(whole) == len(part) and all(map(holds, whole, part))
    return whole == part
