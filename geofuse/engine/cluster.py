"""Calls on the workers of a ``dask.distributed`` cluster. The package is imported only on connecting."""

import logging
import pickle
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from geofuse import __version__
from geofuse.errors import GeofuseError, GeofuseWarning, OptionError

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

CONNECT_SECONDS = 4
_RECOUNT_SECONDS = 2  # workers come and go
_CALLS_A_THREAD = 3  # in flight; above two, dask spreads them without regard to where their shared data lies
_SAME_VERSION = f"Install geofuse {__version__} on the scheduler and on every worker."


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client
        self.address: str = client.scheduler.address

    def threads(self) -> int:
        """Return how many calls the workers can run at once."""
        with self._explained():
            return sum(self._client.nthreads().values())

    def share(self, call: Callable[[Item], Outcome]) -> Callable[[Item], Outcome]:
        """Return a stand-in for ``map``, so that a worker loads ``call`` once and keeps its files open."""
        from distributed.protocol.pickle import dumps

        # A task, not scattered data: the scheduler can make it again if its worker dies.
        with self._explained(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # A tuple makes a group of its own. Calls that depend on a group of five or more would not be spread.
            key = f"geofuse-job-{uuid.uuid4().hex}", 0
            return self._client.submit(_call, __version__, pickle.loads, dumps(call), key=key)

    def map(
        self,
        call: Callable[[Item], Outcome],
        items: Iterable[Item],
        if_fatal: Callable[[Item], Outcome] | None = None,
    ) -> Generator[tuple[Item, Outcome], None, None]:
        """Yield each item with its outcome, as they finish. Closing the iterator cancels the rest.

        Outcomes stay on the workers until they are asked for, and only a few calls a thread are in flight, so a
        slow consumer holds the workers back. The call of a worker that dies runs again on another; ``if_fatal``
        gives the outcome of an item on which several have died, which is otherwise an error.
        """
        from distributed import KilledWorker

        waiting, name = enumerate(items), uuid.uuid4().hex
        flying: dict[Any, Item] = {}
        landed: SimpleQueue[Any] = SimpleQueue()
        threads, counted, warned = self.threads(), time.monotonic(), False
        try:
            while True:
                for index, item in islice(waiting, max(_CALLS_A_THREAD * max(threads, 1) - len(flying), 0)):
                    with self._explained():
                        key = f"geofuse-{name}", index
                        future = self._client.submit(_call, __version__, call, item, key=key, priority=-index)
                    flying[future] = item
                    future.add_done_callback(landed.put)
                if not flying:
                    return
                with suppress(Empty):
                    future = landed.get(timeout=_RECOUNT_SECONDS)
                    item = flying.pop(future)
                    with self._explained():
                        try:
                            outcome = future.result()
                        except KilledWorker:
                            if if_fatal is None:
                                raise
                            outcome = if_fatal(item)
                    future.release()
                    yield item, outcome
                if time.monotonic() - counted >= _RECOUNT_SECONDS:
                    threads, counted = self.threads(), time.monotonic()
                    if not threads and not warned:
                        message = f"{self.address}: has no workers; waiting for one. Start them with dask worker."
                        warnings.warn(message, GeofuseWarning, stacklevel=2)
                        warned = True
        finally:
            if flying and self._client.status == "running":
                with suppress(OSError):
                    self._client.cancel(list(flying))

    @contextmanager
    def _explained(self) -> Iterator[None]:
        from distributed import KilledWorker
        from distributed.comm.core import CommClosedError

        try:
            yield
        except KilledWorker as error:
            raise GeofuseError(
                f"{self.address}: several workers died on one task. Give them more memory, or a smaller `tile_size`."
            ) from error
        except ImportError as error:
            raise GeofuseError(f"{self.address}: a worker lacks a package ({error}). {_SAME_VERSION}") from error
        except Exception as error:
            if isinstance(error, CancelledError | CommClosedError) or self._client.status != "running":
                raise GeofuseError(
                    f"{self.address}: the scheduler was lost, or cancelled the work. Check its log, and run again."
                ) from error
            if isinstance(error, RuntimeError) and "deserialization" in str(error):
                raise GeofuseError(f"{self.address}: the scheduler cannot load the work. {_SAME_VERSION}") from error
            raise


@contextmanager
def connect(scheduler: Any) -> Iterator[Cluster]:
    """Connect to an address, or borrow a ``Client``, which then stays open."""
    import asyncio

    try:
        from distributed import Client
    except ImportError:
        raise GeofuseError("`scheduler` needs dask.distributed. Run: pip install distributed") from None
    if isinstance(scheduler, Client):
        if scheduler.status != "running" or scheduler.asynchronous:
            raise OptionError("`scheduler`: this Client is closed or asynchronous. Give a running, blocking one.")
        yield Cluster(scheduler)
        return
    address = _checked_address(getattr(scheduler, "scheduler_address", scheduler))
    with _without_dasks_log():
        try:
            with ThreadPoolExecutor(1) as pool:  # this thread may have an event loop already, as in a notebook
                pool.submit(asyncio.run, asyncio.wait_for(_greet(address), CONNECT_SECONDS)).result()
            client = Client(address, timeout=2 * CONNECT_SECONDS, set_as_default=False)
        except Exception as error:  # what is not a scheduler may answer anything
            cause = "" if isinstance(error, OSError) or not str(error) else f" ({str(error).splitlines()[0]})"
            raise GeofuseError(
                f"{address}: no dask scheduler answers there{cause}. Check the address that dask scheduler printed."
            ) from error
        try:
            yield Cluster(client)
        finally:
            with suppress(OSError):
                client.close()


async def _greet(address: str) -> None:
    """A ``Client`` would wait for ever on a port that accepts a connection and says nothing."""
    from distributed.core import rpc
    from distributed.security import Security

    async with rpc(address, connection_args=Security().get_connection_args("client")) as peer:
        if (kind := (await peer.identity())["type"]) != "Scheduler":
            raise ValueError(f"it is a {kind.lower()}")


def _checked_address(given: Any) -> str:
    from distributed.comm.addressing import get_address_host_port

    with suppress(TypeError, ValueError, NotImplementedError):
        if isinstance(given, str) and (given.startswith("inproc://") or 0 < get_address_host_port(given)[1] < 2**16):
            return given
    raise OptionError(f"`scheduler={given!r}`: give the address of a dask scheduler, such as tcp://10.0.0.5:8786.")


@contextmanager
def _without_dasks_log() -> Iterator[None]:
    """A client that loses its scheduler logs tracebacks, beside the error that is raised."""
    logger = logging.getLogger("distributed.client")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logger.setLevel(level)


def _call(version: str, call: Callable[[Item], Outcome], item: Item) -> Outcome:
    if version != __version__:
        raise GeofuseError(f"A worker has geofuse {__version__}, not {version}. Install the same on every machine.")
    try:
        return call(item)
    except GeofuseError as error:
        bare = type(error)(*error.args)
    raise bare  # without its causes: GDAL's cannot be pickled, and dask would send a plain Exception instead
