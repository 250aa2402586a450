"""What the flags of `cpod serve` set."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class ServeSettings:
    host: str = "127.0.0.1"
    port: int = 8443
    workers: int = 1
    metrics_host: str = "127.0.0.1"
    metrics_port: int | None = None
    max_requests: int = 1024  # At once, in each worker.
    upstream_timeout: int = 660  # A batch may run for ten minutes before its first byte.
    drain_delay: int = 0
    drain_timeout: int = 30
    log_requests: bool = False
