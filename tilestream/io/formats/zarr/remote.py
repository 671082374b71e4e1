"""A read-only Zarr store at a URL, on which a failed request is never an absent chunk."""

import asyncio
from collections.abc import AsyncIterator, Iterable

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from tilestream.io.storage import background
from tilestream.io.storage.remote import AbsentError, Remote


class RemoteStore(Store):
    """A store for zarr-python that reads through `Remote`.

    So it has tilestream's retries, limit on requests, allowed roots and messages.
    """

    supports_writes = False
    supports_deletes = False
    supports_listing = True

    def __init__(self, root: Remote) -> None:
        super().__init__(read_only=True)
        self.root = root

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and other.root == self.root

    def __repr__(self) -> str:
        return str(self.root)

    async def _read(self, key: str, part: ByteRequest | None) -> bytes:
        """Fetch an object or a part of it, even from a server that ignores ranges."""
        remote = self.root / key
        if part is None:
            return await remote.fetch()
        if isinstance(part, OffsetByteRequest):
            data = await remote.fetch()
            return data[part.offset :]
        if isinstance(part, RangeByteRequest):
            data = await remote.fetch(part.start, part.end)
            is_whole_object = len(data) > part.end - part.start
            return data[part.start : part.end] if is_whole_object else data
        # The remaining kind of request is for the object's last bytes.
        data = await remote.fetch(-part.suffix)
        return data[-part.suffix :]

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        """Return an object's bytes, or None if the server says that there is no such object."""
        try:
            data = await asyncio.wrap_future(background.start(self._read, key, byte_range))
            return prototype.buffer.from_bytes(data)
        except AbsentError:
            return None

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread((self.root / key).exists)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = self.root / prefix.rstrip("/")
        for name in await asyncio.to_thread(folder.entries):
            yield name

    def list(self) -> AsyncIterator[str]:
        raise NotImplementedError

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError

    async def set(self, key: str, value: Buffer) -> None:
        raise NotImplementedError

    async def delete(self, key: str) -> None:
        raise NotImplementedError
