"""Changing settings in the text of a cpod.yaml. No I/O."""

import re
from collections.abc import Mapping
from contextlib import suppress

import yaml

from cpod.config import Config
from cpod.errors import CpodError
from cpod.home import CONFIG_NAME


def with_settings(text: str, changes: Mapping[str, str]) -> str:
    """The text with these settings, named as `catalog` or `tls.cert`. Raises if a value is not valid.

    Comments and order are kept, where a simple edit works.
    """
    data, edited = Config.from_yaml(text, CONFIG_NAME).model_dump(mode="json", exclude_none=True), text
    for setting, value in changes.items():
        section, _, name = setting.rpartition(".")
        (data[section] if section else data)[name] = value
        edited = re.sub(rf"(?m)^{re.escape(setting)}:.*\n?", "", edited).rstrip("\n")
        edited += "\n" + yaml.safe_dump({setting: value}, allow_unicode=True, width=10_000)
    wanted = Config.from_yaml(yaml.safe_dump(data), CONFIG_NAME)
    with suppress(CpodError):
        if Config.from_yaml(edited, CONFIG_NAME) == wanted:
            return edited
    return wanted.to_yaml()
