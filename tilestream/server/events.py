"""The server-sent events that tell HTTP clients what the daemon is doing."""

import asyncio
import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

MAX_BACKLOG = 4096  # events that one listener has yet to take
END_OF_STREAM = b""


class Events:
    """A broadcaster of events, with a queue for each listener. Only the event loop may use it.

    A listener that falls behind is dropped, not waited for.
    """

    def __init__(self) -> None:
        self.listeners: set[asyncio.Queue[bytes]] = set()

    @contextmanager
    def listening(self) -> Iterator[asyncio.Queue[bytes]]:
        """Give a queue that receives encoded events during the block. An empty one is the last."""
        queue: asyncio.Queue[bytes] = asyncio.Queue()
        self.listeners.add(queue)
        try:
            yield queue
        finally:
            self.listeners.discard(queue)

    def publish(self, kind: str, data: dict[str, Any]) -> None:
        """Send an event to every listener, and end the stream of any that is too far behind."""
        message = f"event: {kind}\ndata: {json.dumps(data)}\n\n".encode()
        for queue in self.listeners:
            if queue.qsize() < MAX_BACKLOG:
                queue.put_nowait(message)
            elif queue.qsize() == MAX_BACKLOG:
                queue.put_nowait(END_OF_STREAM)

    def close(self) -> None:
        """End every listener's stream."""
        for queue in self.listeners:
            queue.put_nowait(END_OF_STREAM)
