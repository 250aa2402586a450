"""Every command, argument and option of a program, as its `--help` gives them."""

import re


def describe_commands(shell, command):
    usage, *sections = shell.run(f"{command} --help").stdout.split("\n\n")
    surface = {command: {}}
    words = usage.partition("[OPTIONS]")[2].split()
    for section in sections:
        heading, _, body = section.partition("\n")
        if not re.fullmatch(r"\w[\w ]*:", heading):
            continue
        for position, (term, text) in enumerate(_entries(body)):
            if heading == "Options:":
                surface |= _option(command, term, text)
            elif heading == "Arguments:":
                repeats = {"repeats": True} if words[position].endswith("...") else {}
                surface[f"{command} argument-{position + 1}"] = _properties(term, text) | repeats
            else:
                surface |= describe_commands(shell, f"{command} {term}")
    return surface


def _entries(body):
    """Each term of a two-column list, with its text on one line."""
    for entry in re.split(r"\n(?=  \S)", body):
        unbroken = re.sub(r"(?<=\w-)\n +", "", entry.strip())  # A line may end at a word's hyphen.
        term, *text = re.split(r"\s{2,}", unbroken)
        yield term, " ".join(text)


def _option(command, term, text):
    names = re.findall(r"(?:^| )(--?[\w-]+)", term)
    properties = _properties(term, text) | {"takes_value": not term.endswith(names[-1])}
    return {f"{command} {name}": properties for name in names}


def _properties(term, text):
    properties = {}
    if choices := re.search(r"<([\w-]+(?:\|[\w-]+)+)>", term):
        properties["choices"] = choices[1].split("|")
    notes = re.search(r"\[([^\[\]]*)\]$", text)
    for note in notes[1].split("; ") if notes else ():
        if note == "required":
            properties["required"] = True
        elif note.startswith("default: "):
            properties["default"] = note.removeprefix("default: ")
        elif limits := re.fullmatch(r"(?:(\d+)<=)?x(?:<=(\d+))?(?:>=(\d+))?", note):
            bounds = {"minimum": limits[1] or limits[3], "maximum": limits[2]}
            properties |= {key: int(bound) for key, bound in bounds.items() if bound}
    return properties
