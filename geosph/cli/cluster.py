"""`--workers` and `--scheduler`."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from geosph.errors import GeosphError, warn
from geosph.extras import import_extra

_CONNECT_SECONDS = 5


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """A terminal sends Ctrl-C to the workers too. Those started in this block ignore it, and are stopped in order."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.SIG_IGN))
        yield


@contextmanager
def running_on(workers: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """Make a cluster the default for the block. With neither option, dask's threads do the work."""
    if workers is None and scheduler is None:
        yield
        return
    if workers and scheduler:
        raise GeosphError("--workers starts a local cluster and --scheduler joins one. Give only one of them.")
    distributed = import_extra("distributed", "distributed", "--workers or --scheduler")
    import dask

    with ExitStack() as stack:
        # Data in memory have to travel with the graph, and the user can do nothing about it.
        stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "2GB"}))
        if workers:
            with _deaf_to_ctrl_c():
                local = distributed.LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    silence_logs=logging.CRITICAL,
                )
            scheduler = stack.enter_context(local).scheduler_address
        try:
            client = stack.enter_context(distributed.Client(scheduler, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise GeosphError(
                f"The dask scheduler at {scheduler} cannot be reached ({error}). Check the address, such as "
                "tcp://host:8786, and that it is running; or use --workers."
            ) from None
        if not client.nthreads():
            warn(f"The scheduler at {scheduler} has no workers yet. The work starts when one joins.")
        try:
            yield
        except distributed.KilledWorker as error:
            raise GeosphError(
                f"Workers died repeatedly on {error.task}, most likely for lack of memory. Use fewer or larger workers."
            ) from None
