"""One request on its way through: what the client sent, and the steps that every API shares."""

import asyncio
import re
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError

from cpod.auth.client_tokens import ClientCredential
from cpod.config import Config
from cpod.errors import Refusal, Unavailable
from cpod.proxy.counts import VALUES
from cpod.proxy.protect.pipeline import ProtectionResult, drop_claims, protect
from cpod.proxy.protect.record_lookup import Finder
from cpod.proxy.request.authorization import CallerAuthorizer
from cpod.proxy.request.memory_budget import MemoryBudget, MemoryEstimate
from cpod.proxy.request.token_scanner import tokens_in
from cpod.proxy.upstream.client import Upstream, UpstreamReply
from cpod.proxy.upstream.identity import Caller, CallerCache, invalid_session
from cpod.proxy.upstream.org_reader import DescribeCache, OrgReader
from cpod.runtime.decrypt import Decryptor, Requester
from cpod.runtime.manager import KeyManager
from cpod.salesforce import headers
from cpod.salesforce.compression import BadCompression, Inflater
from cpod.salesforce.plan import Plan
from cpod.state.permissions import Permissions
from cpod.state.snapshot import PolicySnapshot

MAX_BODY_BYTES = 64 * 1024 * 1024  # Salesforce takes 50 MB of JSON.
_MAX_URL_BYTES = 16_384
IDLE_SECONDS = 60.0
MIN_BYTES_PER_SECOND = 8 * 1024
UNCOUNTED_BYTES = 16 * 1024  # The limit on connections bounds these.
_INFLATED_ONCE_BYTES = 256 * 1024
_ERROR_MESSAGE = re.compile(rb'"message"\s*:\s*"(?:[^"\\]++|\\.)*+"')
_VERSION = re.compile(r"/services/\w+/(?:[uc]/)?v?(\d+\.\d+)\b", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Services:
    """What all requests share."""

    config: Config
    keys: KeyManager
    decryptor: Decryptor
    upstream: Upstream
    callers: CallerCache
    describes: DescribeCache
    authorizer: CallerAuthorizer = field(init=False)
    budget: MemoryBudget = field(init=False, default_factory=MemoryBudget)

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "authorizer", CallerAuthorizer(self.keys, self.callers, self.upstream.closing)
        )


class PoliciesChanged(Unavailable):
    """The request was checked against policies that no longer hold."""


class Exchange:
    def __init__(self, request: web.BaseRequest, services: Services, view: PolicySnapshot) -> None:
        self.request = request
        self.services = services
        self.snapshot = view
        self.target = request.raw_path
        self.headers = headers.read_headers(request.headers.items())
        self.method = headers.effective_method(request.method, self.headers)
        self.upstream_origin = services.config.upstream
        self.caller: Caller | None = None
        self.client_credential: ClientCredential | None = None
        self.raw_body = b""  # As sent, so perhaps compressed.
        self.body = b""
        self.reply_headers: dict[str, str] = {}
        self._patience = IDLE_SECONDS
        self._sent_tokens: set[bytes] | None = None
        self._borrowed: set[str] = set()
        self._passed_over: set[str] = set()
        self._claiming: list[ProtectionResult] = []

    async def identify_and_read_body(self) -> None:
        """Checks the caller by the usual headers, and reads the whole body."""
        await self.identify(headers.read_credential(self.headers))
        if self.request.body_exists:
            await self.read_body()

    async def identify(self, credential: str | None) -> None:
        self.caller = await self.services.callers.identify(credential)

    async def read_body(self, limit: int = MAX_BODY_BYTES) -> None:
        if self.raw_body or not self.request.body_exists:
            return
        if "content-encoding" in self.headers:
            await self._read_compressed(limit)
            return
        plain, estimate = bytearray(), MemoryEstimate()
        async for piece in self.stream_body(limit):
            plain += piece
            if len(plain) > UNCOUNTED_BYTES:
                await self.services.budget.reserve(estimate.cost_of(piece))
        self.raw_body = self.body = bytes(plain)

    async def _read_compressed(self, limit: int) -> None:
        """A large body is measured before it is kept, so that a bomb never takes its size in memory."""
        raw, pieces, estimate = bytearray(), [], MemoryEstimate()
        size = cost = 0
        async for piece in self.stream_body(limit, raw):
            size, cost = size + len(piece), cost + estimate.cost_of(piece)
            if piece and size <= _INFLATED_ONCE_BYTES:
                pieces.append(piece)
        await self.services.budget.reserve(cost)
        self.raw_body = bytes(raw)
        if size <= _INFLATED_ONCE_BYTES:
            self.body = b"".join(pieces)
        else:
            again = Inflater(self.headers["content-encoding"]).feed(self.raw_body)
            self.body = await asyncio.to_thread(b"".join, again)

    async def stream_body(self, limit: int, raw: bytearray | None = None) -> AsyncIterator[bytes]:
        """The body as it arrives, decompressed. `raw` collects it as it was sent."""
        if (self.request.content_length or 0) > limit:
            raise _too_large(limit)
        if self.headers.get("transfer-encoding", "chunked").lower() != "chunked":
            raise Refusal("CPOD_UNSUPPORTED_ENCODING", "The only Transfer-Encoding is chunked.")
        if self.headers.get("expect", "").lower() == "100-continue":
            await self.request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            self.request.writer.output_size = 0
        sent = size = 0
        try:
            inflater = Inflater(self.headers.get("content-encoding", ""))
            while chunk := await self._next_chunk():
                sent += len(chunk)
                if raw is not None:
                    raw += chunk
                    await self.services.budget.reserve(2 * len(chunk))
                for piece in inflater.feed(chunk):
                    size += len(piece)
                    if max(sent, size) > limit:
                        raise _too_large(limit)
                    yield piece
                    if len(piece) > len(chunk):
                        await asyncio.sleep(0)  # One chunk can inflate a thousandfold. Let others run.
            inflater.finish()
        except BadCompression:
            raise Refusal(
                "CPOD_UNSUPPORTED_ENCODING", "The body must be plain, or valid gzip or deflate."
            ) from None

    async def _next_chunk(self) -> bytes:
        """Empty at the end. Waiting uses up patience and bytes earn it back, so a trickle runs out too."""
        content = self.request.content
        try:
            if content.is_eof():
                return content.read_nowait()
            started = time.monotonic()
            async with asyncio.timeout(self._patience):
                chunk = await content.readany()
            if error := content.exception():
                raise error
        except TimeoutError:
            message = (
                f"The body stopped arriving, or came at under {MIN_BYTES_PER_SECOND >> 10} KiB a second."
            )
            raise Refusal("CPOD_TOO_SLOW", message, status=408) from None
        except (OSError, web.RequestPayloadError, HttpProcessingError):
            raise Refusal(
                "CPOD_INCOMPLETE_BODY", "The body broke off, or its chunks are malformed."
            ) from None
        earned = len(chunk) / MIN_BYTES_PER_SECOND - (time.monotonic() - started)
        self._patience = min(self._patience + earned, IDLE_SECONDS)
        return chunk

    def org_reader(self) -> OrgReader:
        version = _VERSION.match(self.target)
        return OrgReader(self.services.describes, self.caller, f"v{version[1]}" if version else "latest")

    def reader(self) -> Requester:
        if self.caller is None:
            raise invalid_session()
        guard = self.services.authorizer
        return Requester(
            partial(guard.permit, caller=self.caller, presented=self.client_credential),
            partial(guard.log_access, self.caller, self.client_credential),
            is_always_recorded=self.client_credential is not None,
        )

    async def permit(self) -> Permissions:
        return await self.services.authorizer.permit(self.snapshot, self.caller, self.client_credential)

    async def protect(self, plan: Plan) -> ProtectionResult:
        permit = await self.permit()
        finder = Finder(self.snapshot, self.org_reader(), self.services.keys, permit)
        protected = await protect(plan, finder, allow_terms=self.services.config.allow_search_terms)
        VALUES["sealed"] += protected.encrypted
        if finder.passed_over:
            self._passed_over |= finder.passed_over
            self.reply_headers["Cpod-Partial"] = ", ".join(sorted(self._passed_over))
        self._borrowed |= protected.borrowed_tokens
        if protected.claims:
            self._claiming.append(protected)
        if protected.skipped:
            self.reply_headers["Cpod-Skipped"] = str(protected.skipped)
        return protected

    async def forward(self, target: str, body: Any = None, *, all_headers: bool = False) -> UpstreamReply:
        """Sends the request on. With no `body`, the client's own goes as it came."""
        try:
            reply = await self._send(target, body, all_headers=all_headers)
        finally:
            while self._claiming:
                drop_claims(self._claiming.pop(), self.services.keys)
        if self._borrowed:
            await self._keep_echoes_closed(reply)
        return reply

    async def _keep_echoes_closed(self, reply: UpstreamReply) -> None:
        """An error may quote tokens from the index whose records the caller cannot see."""
        echoed = tokens_in([" ".join(self._borrowed).encode()])
        if reply.status < 400:
            if "/composite" not in self.target.partition("?")[0].lower():
                return
            # Here errors and results share a reply. What a result shows, the caller can see.
            echoed -= tokens_in([_ERROR_MESSAGE.sub(b"", await reply.body())])
        self.sent_tokens().update(echoed)

    async def _send(self, target: str, body: Any, *, all_headers: bool) -> UpstreamReply:
        if not self.services.keys.is_current(self.snapshot):
            raise PoliciesChanged("The policies changed during this request. Try again.")
        if len(target) > max(_MAX_URL_BYTES, len(self.target)):
            raise Refusal(
                "CPOD_QUERY_TOO_LARGE",
                f"With tokens in place of its values, the URL would pass Salesforce's {_MAX_URL_BYTES:,} "
                "bytes. Ask for fewer values at a time, or send the query in a composite request.",
            )
        sent = headers.for_upstream(self.headers, everything=all_headers)
        if body is not None:
            sent.pop("content-encoding", None)
        reply = await self.services.upstream.send(
            self.method, target, sent, body or self.raw_body or None, origin=self.upstream_origin
        )
        if reply.status == 401 and self.caller:
            self.services.callers.forget(self.caller.credential)
        return reply

    def sent_tokens(self) -> set[bytes]:
        """Tokens that the caller sent. Opening an echo of them would make cpod a decryption service."""
        if self._sent_tokens is None:
            line = "\n".join([self.target, *self.headers.values()]).encode(errors="replace")
            self._sent_tokens = tokens_in([line, self.body] if self.body else [line])
        return self._sent_tokens


def _too_large(limit: int) -> Refusal:
    size = f"{limit >> 20} MiB" if limit >> 20 else f"{limit >> 10} KiB"
    return Refusal("CPOD_TOO_LARGE", f"The body is larger than {size}, which is the limit on this route.")
