"""A stored blob as a file, so that one array can be read without fetching the others."""

import io
from typing import Any

from backsim_worker.store.blobs import VanishedError, open_blob
from backsim_worker.store.connection import Store


class BlobFile(io.RawIOBase):
    def __init__(self, store: Store, key: str, name: str) -> None:
        self._store, self._key, self._name = store, key, name
        self._size, chunks = open_blob(store, key, name)
        self._index, self._chunk = 0, next(chunks)
        self._chunk_bytes = len(self._chunk)
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._size)[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        filled = 0
        while filled < len(buffer) and self._position < self._size:
            index, start = divmod(self._position, self._chunk_bytes)
            part = self._fetch(index)[start : start + len(buffer) - filled]
            buffer[filled : filled + len(part)] = part
            filled += len(part)
            self._position += len(part)
        return filled

    def _fetch(self, index: int) -> bytes:
        if index != self._index:
            chunk = self._store.redis.hget(self._key, f"{self._name}:{index}")
            if chunk is None:
                raise VanishedError
            self._index, self._chunk = index, chunk
        return self._chunk
