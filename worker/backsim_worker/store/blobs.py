"""Bytes of any size in a Redis hash: the size under `name`, the chunks under `name:0` and on.

Chunks keep every command short, so that one large result holds up nobody else.
"""

import io
import zipfile
from collections.abc import Iterator

import numpy as np

from backsim_core.protocol.checkpoints import Arrays
from backsim_worker.store.connection import Store

CHUNK_BYTES = 2**21


class VanishedError(Exception):
    """The job was cancelled, deleted or expired while its data was being read."""


def batches(blobs: dict[str, bytes]) -> Iterator[list[str | bytes]]:
    """Yield alternating fields and values, about a chunk's worth at a time."""
    batch: list[str | bytes] = []
    batch_bytes = 0
    for name, blob in blobs.items():
        batch += [name, str(len(blob))]
        for index, start in enumerate(range(0, len(blob), CHUNK_BYTES)):
            if batch_bytes >= CHUNK_BYTES:
                yield batch
                batch, batch_bytes = [], 0
            batch += [f"{name}:{index}", blob[start : start + CHUNK_BYTES]]
            batch_bytes += len(batch[-1])
    yield batch


def open_blob(store: Store, key: str, name: str) -> tuple[int, Iterator[bytes]]:
    """Return a blob's size and its chunks. Those after the first are fetched as they are read."""
    size, first = store.redis.hmget(key, name, f"{name}:0")
    if first is None:
        raise VanishedError

    def chunks() -> Iterator[bytes]:
        yield first
        index, remaining = 1, int(size) - len(first)
        while remaining > 0:
            chunk = store.redis.hget(key, f"{name}:{index}")
            if chunk is None:
                raise VanishedError
            yield chunk
            index, remaining = index + 1, remaining - len(chunk)

    return int(size), chunks()


def read_arrays(store: Store, key: str, name: str) -> Arrays:
    _, chunks = open_blob(store, key, name)
    with np.load(io.BytesIO(b"".join(chunks)), allow_pickle=False) as archive:
        return dict(archive)


def pack_arrays(arrays: Arrays) -> bytes:
    """Return an .npz file. `numpy.savez` would take some names for its own arguments."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asarray(array), allow_pickle=False)
    return file.getvalue()
