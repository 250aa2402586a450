import re

import pytest
from typer.testing import CliRunner

from cpod.cli import reference
from cpod.cli.commands import COMMANDS, SECTIONS
from cpod.cli.main import app
from cpod_keystore.cli import app as keystore
from tests.support.paths import DOCS

GROUPS = [command for command in COMMANDS if not callable(command.action)]


def help_of(program, *words):
    result = CliRunner().invoke(program, [*words, "--help"], terminal_width=78)  # As in 80 columns.
    assert result.exit_code == 0
    assert re.findall(r"<\w[^|>]*>|\{\w+\}", result.stdout) == []
    return [" ".join(line.split()) for line in result.stdout.splitlines()]


def lines_of(commands):
    return [f"{command.name} {command.summary}" for command in commands]


def test_each_command_has_one_line_under_its_heading():
    shown = "\n".join(help_of(app))
    sections = ("\n".join([f"{heading}:", *lines_of(section)]) for heading, section in SECTIONS.items())
    assert "\n\n".join(sections) in shown


@pytest.mark.parametrize("group", GROUPS, ids=lambda group: group.name)
def test_each_subcommand_has_one_line(group):
    shown = help_of(app, group.name)
    assert shown[shown.index("Commands:") + 1 :] == lines_of(group.action)


def test_the_keystore_lists_each_command_whole_on_one_line():
    shown = help_of(keystore)
    listed = shown[shown.index("Commands:") + 1 :]
    assert [line.split()[0] for line in listed] == ["init", "serve", "enrol", "expel", "show"]
    assert not any(line.endswith("...") for line in listed)


def test_no_help_shows_a_python_type():
    for command in COMMANDS:
        for words in [[each.name] for each in command.action] if command in GROUPS else [[]]:
            help_of(app, command.name, *words)
    assert help_of(app, "erase")[0].endswith(" [OPTIONS] [OBJECT] [ID]...")
    assert "ID Record ids." in help_of(app, "erase")
    assert "--name NAME The store's name in proofs. [required]" in help_of(keystore, "init")
    assert "--yes Do not ask." in help_of(app, "erase")


def test_the_command_reference_is_current_and_has_every_command():
    text = (DOCS / "reference/commands.md").read_text()
    assert text == reference.render(), "Run: python -m cpod.cli.reference docs/reference/commands.md"
    single = [command.name for command in COMMANDS if command not in GROUPS]
    grouped = [f"{group.name} {command.name}" for group in GROUPS for command in group.action]
    assert [name for name in single + grouped if f"### cpod {name}\n" not in text] == []
