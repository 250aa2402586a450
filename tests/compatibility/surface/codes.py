"""The error codes and environment variables that the source spells out: all begin with `CPOD_`."""

import ast
import re


def describe_codes(*packages):
    """Takes the packages' folders. Comments and longer texts, such as docstrings, do not count."""
    texts = {
        node.value
        for package in packages
        for file in package.rglob("*.py")
        for node in ast.walk(ast.parse(file.read_bytes()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    }
    return {text: {} for text in sorted(texts) if re.fullmatch("CPOD_[A-Z_]*[A-Z]", text)}
