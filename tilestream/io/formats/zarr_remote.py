"""A read-only Zarr store at a URL, on which a failed request is never an absent chunk."""

import asyncio
from collections.abc import AsyncIterator, Iterable

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from tilestream.io.storage import background
from tilestream.io.storage.remote import AbsentError, Remote


class RemoteStore(Store):
    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, root: Remote) -> None:
        super().__init__(read_only=True)
        self.root = root

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and other.root == self.root

    def __repr__(self) -> str:
        return str(self.root)

    async def _read(self, key: str, part: ByteRequest | None) -> bytes:
        remote = self.root / key
        if part is None or isinstance(part, OffsetByteRequest):
            data = await remote.fetch()
            return data[part.offset if part else 0 :]
        if isinstance(part, RangeByteRequest):
            data = await remote.fetch(part.start, part.end)
            return data[part.start : part.end] if len(data) > part.end - part.start else data
        data = await remote.fetch(-part.suffix)
        return data[-part.suffix :]

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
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
        for name in await asyncio.to_thread((self.root / prefix.rstrip("/")).entries):
            yield name

    def list(self) -> AsyncIterator[str]:
        raise NotImplementedError

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        raise NotImplementedError

    async def set(self, key: str, value: Buffer) -> None:
        raise NotImplementedError

    async def delete(self, key: str) -> None:
        raise NotImplementedError
