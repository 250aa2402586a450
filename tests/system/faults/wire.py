"""The network between the proxies and the upstream. It can be cut and stalled, and keeps what it carries."""

import asyncio
import threading
from contextlib import contextmanager, suppress


class Wire:
    def __init__(self, upstream_port):
        self.sent = []  # For each connection, all that a proxy put on it, whether or not it arrived.
        self.url = None
        self._upstream_port = upstream_port
        self._loop = asyncio.new_event_loop()
        self._flowing = asyncio.Event()
        self._flowing.set()
        self._transports = set()
        self._is_cut = False
        self._drops_replies = False

    def kill(self):
        self._is_cut = True
        self._loop.call_soon_threadsafe(self._abort_all)

    def mute(self):
        """Requests arrive and are carried out, and the connection breaks in place of the reply."""
        self._drops_replies = True

    def start(self):
        self._is_cut = self._drops_replies = False

    def stall(self):
        self._loop.call_soon_threadsafe(self._flowing.clear)

    def resume(self):
        self._loop.call_soon_threadsafe(self._flowing.set)

    @contextmanager
    def running(self):
        server = self._loop.run_until_complete(asyncio.start_server(self._carry, "127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        thread.start()
        try:
            yield self
        finally:
            asyncio.run_coroutine_threadsafe(self._close(server), self._loop).result(30)
            self._loop.call_soon_threadsafe(self._loop.stop)
            thread.join()
            self._loop.close()

    async def _close(self, server):
        server.close()
        self._flowing.set()
        self._abort_all()
        await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True)

    def _abort_all(self):
        for transport in list(self._transports):
            transport.abort()

    async def _carry(self, from_proxy, to_proxy):
        from_upstream, to_upstream = await asyncio.open_connection("127.0.0.1", self._upstream_port)
        ends = {to_proxy.transport, to_upstream.transport}
        self._transports |= ends
        self.sent.append(kept := bytearray())

        async def pump(reader, writer, *, is_reply):
            with suppress(OSError):
                while data := await reader.read(1 << 16):
                    if not is_reply:
                        kept.extend(data)
                    await self._flowing.wait()
                    if self._is_cut or (is_reply and self._drops_replies):
                        break
                    writer.write(data)
                    await writer.drain()
            writer.close()

        await asyncio.gather(
            pump(from_proxy, to_upstream, is_reply=False), pump(from_upstream, to_proxy, is_reply=True)
        )
        self._transports -= ends
