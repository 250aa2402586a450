"""`cpod` under yappi, which unlike cProfile follows every thread.

python -m benchmarks.profiled STEM ARGUMENT…
Signals switch it on and off, so that starting and warming up stay out of the profile.
"""

import os
import signal
import sys

START, STOP = signal.SIGRTMIN, signal.SIGRTMIN + 1


def main() -> None:
    import yappi

    from cpod.cli.main import main as cpod

    stem = sys.argv.pop(1)
    signal.signal(START, lambda *_: yappi.start(builtins=True))
    signal.signal(STOP, lambda *_: yappi.stop())
    try:
        cpod()
    finally:
        if not (profile := yappi.get_func_stats()).empty():
            profile.save(f"{stem}.{os.getpid()}.part", type="pstat")


if __name__ == "__main__":
    main()
