"""One log format for every process. A line about a job starts with job=<id>."""

import logging

_OWN_PACKAGES = ("backsim_worker", "backsim_service")


def configure_logging(level: str) -> None:
    """Log to standard error. Libraries add only their warnings, except at DEBUG."""
    logging.basicConfig(
        format="%(asctime)s %(levelname)s [%(process)d] %(message)s",
        level=level if level in ("DEBUG", "ERROR") else "WARNING",
    )
    for package in _OWN_PACKAGES:
        logging.getLogger(package).setLevel(level)
    logging.getLogger("numba").setLevel("ERROR" if level == "ERROR" else "WARNING")  # too wordy
