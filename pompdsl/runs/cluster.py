"""Reaching a Dask scheduler by its address."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pompdsl.errors import PompError, UsageError

if TYPE_CHECKING:
    from distributed import Client


def connect(address: str, timeout: float = 10.0) -> Client:
    """A Dask client, which the caller closes (it is a context manager)."""
    # Given no address, Dask would quietly start a cluster of its own.
    if not isinstance(address, str) or not address.strip():
        raise UsageError(f"The scheduler's address must look like tcp://HOST:8786, not {address!r}.")
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port, parse_address
    except ImportError as error:
        raise UsageError(
            "Running on a cluster needs Dask: pip install distributed (the cluster extra)."
        ) from error
    address = address.strip()
    try:
        if parse_address(address)[0] != "inproc":
            host, port = get_address_host_port(address)
            if not host or not 0 < port < 2**16:
                raise ValueError("no such host or port")
    except (ValueError, NotImplementedError) as error:
        raise UsageError(
            f"The scheduler's address must look like tcp://HOST:8786, not {address!r}."
        ) from error
    try:
        return Client(address, timeout=timeout, set_as_default=False)
    except (OSError, RuntimeError, TypeError) as error:
        raise PompError(
            f"No Dask scheduler answered at {address} within {timeout:g} s. "
            "Check the address, and that `dask scheduler` is running there."
        ) from error
