"""cpod beside the alternatives. docs/performance.md has the method; `python -m benchmarks --help` the usage."""
