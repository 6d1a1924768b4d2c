"""Celery calls workers to their turns; Redis decides what each turn is.

A message names no job. One that is lost is replaced by the next sweep, and one that is delivered
twice finds another unit or none.
"""

import logging
from urllib.parse import parse_qs, urlencode, urlsplit

from celery import Celery
from kombu.exceptions import KombuError
from redis import RedisError

from backsim_worker.settings import WorkerSettings
from backsim_worker.store.connection import Store, queue_name

TASK_NAME = "backsim.take_turn"

_TLS_OPTIONS = ("ssl_cert_reqs", "ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
_log = logging.getLogger(__name__)


def make_app(store: Store, settings: WorkerSettings) -> Celery:
    app = Celery("backsim", set_as_current=False)
    app.conf.update(
        # These two win over CELERY_BROKER_URL, which may be set for another program.
        broker_read_url=_broker_url(store.url),
        broker_write_url=_broker_url(store.url),
        broker_transport_options={
            "socket_timeout": settings.redis_timeout_seconds,
            "socket_connect_timeout": settings.redis_timeout_seconds,
            # Leases do this job, and its writes would crash a worker when Redis is full.
            "ack_emulation": False,
            "max_retries": 0,
        },
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,
        task_default_queue=queue_name(store.engine_version),
        task_serializer="json",
        accept_content=["json"],
        task_ignore_result=True,
        task_publish_retry=False,
        worker_disable_prefetch=True,
        worker_enable_remote_control=False,
        worker_pool_start_method="fork",  # children inherit the loaded algorithms
        worker_proc_alive_timeout=60,
    )
    return app


def call_workers(app: Celery, calls: int) -> None:
    """Send messages if that is possible. The work is stored already, so a failure only delays."""
    try:
        for _ in range(calls):
            app.send_task(TASK_NAME, ignore_result=True)
    except (KombuError, RedisError, OSError) as error:
        _log.debug("Could not call a worker: %s", error)


def _broker_url(redis_url: str) -> str:
    """Spell a redis-py URL as Celery does, so that both reach the same database."""
    parts = urlsplit(redis_url)
    options = {name: values[0] for name, values in parse_qs(parts.query).items()}
    if parts.scheme == "unix":
        return f"redis+socket://{parts.netloc}{parts.path}?virtual_host={options.get('db', 0)}"
    database = options.get("db") or parts.path.strip("/") or 0
    url = f"{parts.scheme}://{parts.netloc}/{database}"
    if parts.scheme == "redis":
        return url
    # Celery would otherwise accept any certificate.
    tls = {"ssl_cert_reqs": "required"} | {
        name: value for name, value in options.items() if name in _TLS_OPTIONS
    }
    return f"{url}?{urlencode(tls)}"
