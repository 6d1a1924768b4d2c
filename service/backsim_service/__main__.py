"""The API process, as `backsim serve` starts it: the argument is a listening socket's number."""

import socket
import sys

import uvicorn

from backsim_service.app import create_app
from backsim_service.settings import ServiceSettings
from backsim_worker.logs import configure_logging

settings = ServiceSettings.load()
configure_logging(settings.log_level)
server: uvicorn.Server = uvicorn.Server(
    uvicorn.Config(
        create_app(settings, is_stopping=lambda: server.should_exit),
        log_config=None,
        ws="none",
        server_header=False,
        # Longer than clients keep an idle connection, or they would reuse one as it closes.
        timeout_keep_alive=75,
        timeout_graceful_shutdown=3,
    )
)
server.run(sockets=[socket.socket(fileno=int(sys.argv[1]))])
