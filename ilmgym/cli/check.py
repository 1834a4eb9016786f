"""`ilmgym check`."""

from ilmgym.errors import InputError


def check() -> None:
    """Check the security of a network."""
    raise InputError("the checks are not built yet")
