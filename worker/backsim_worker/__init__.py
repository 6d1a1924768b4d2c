"""The Redis job store and the Celery worker. Internal."""
