"""Uploaded tables. A job copies the columns that it reads, so it outlives its data set."""

import json
import secrets
from typing import Any

from backsim_worker.store.connection import FORMAT_VERSION, StorageFullError, Store, check_format


def save(
    store: Store,
    owner: str,
    description: dict[str, Any],
    columns: dict[str, list[Any]],
    retention_seconds: float,
) -> dict[str, Any]:
    """Return the description with the data set's `id` and `expires_at`."""
    dataset_id = secrets.token_hex(16)
    fields = ["format", str(FORMAT_VERSION), "owner", owner, "description", json.dumps(description)]
    fields += ["data", json.dumps(columns, separators=(",", ":"))]
    expires_at = store.run("save_dataset", _key(dataset_id), retention_seconds, *fields)
    if expires_at is None:
        raise StorageFullError
    return description | {"id": dataset_id, "expires_at": float(expires_at)}


def find(store: Store, owner: str, dataset_id: str) -> dict[str, Any] | None:
    """Return what `save` did, and the columns as `data`."""
    stored = store.redis.hgetall(_key(dataset_id)) if _is_owned(store, owner, dataset_id) else None
    if not stored:
        return None
    check_format(stored[b"format"])
    return json.loads(stored[b"description"]) | {
        "id": dataset_id,
        "expires_at": float(stored[b"expires_at"]),
        "data": json.loads(stored[b"data"]),
    }


def delete(store: Store, owner: str, dataset_id: str) -> bool:
    return _is_owned(store, owner, dataset_id) and bool(store.redis.delete(_key(dataset_id)))


def _is_owned(store: Store, owner: str, dataset_id: str) -> bool:
    return store.redis.hget(_key(dataset_id), "owner") == owner.encode()


def _key(dataset_id: str) -> str:
    return f"backsim:dataset:{dataset_id}"
