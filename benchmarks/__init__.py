"""cpod beside the alternatives. docs/reference/performance.md has the method."""
