"""Whatever a program written against a release can name is still there, and is called in the same way."""

import json
import pkgutil

import pytest

# Arguments whose default has changed on purpose, in a way that keeps every released call working.
NEW_DEFAULTS = {
    "gpuinar.fit_many chunk_size",  # It changes no result.
    *(f"gpuinar.{name} trend" for name in ("fit", "score", "integrations.skchange.GinarDetector")),
}
# Bare flags that now take a value, and that the command still tells from a file after them.
BEFORE_A_FILE = ("--csv", "--trend")


@pytest.fixture(scope="module")
def surface(release):
    return json.loads((release / "surface.json").read_text())


def faults(name, released, today):
    before, now = ([argument.split(" ", 2) for argument in arguments] for arguments in (released, today))
    places = {argument: (place, kind, default) for place, (argument, kind, default) in enumerate(now)}
    for place, (argument, kind, default) in enumerate(before):
        if argument not in places:
            yield f"{name} has lost {argument}"
            continue
        new_place, new_kind, new_default = places.pop(argument)
        if kind == "KEYWORD_ONLY":
            is_passed_alike = new_kind in (kind, "POSITIONAL_OR_KEYWORD")
        else:
            is_passed_alike = new_kind == kind and (new_place == place or kind == "VAR_KEYWORD")
        if not is_passed_alike:
            yield f"{name} takes {argument} in another way"
        if default not in ("required", new_default) and f"{name} {argument}" not in NEW_DEFAULTS:
            yield f"{name} has {argument}={new_default} for {default}"
    for argument, (_, kind, default) in places.items():
        if default == "required" and not kind.startswith("VAR"):
            yield f"{name} now requires {argument}"


@pytest.mark.parametrize(
    "changed",
    [
        lambda a, b: 0,
        lambda b, a, *, c=1: 0,
        lambda a, *, b, c=1: 0,
        lambda a, b, *, c=2: 0,
        lambda a, b, *, c=1, d: 0,
    ],
)
def test_the_check_sees_each_kind_of_break(record, changed):
    released = record.arguments(lambda a, b, *, c=1: 0)
    assert list(faults("f", released, record.arguments(changed)))
    assert not list(faults("f", released, record.arguments(lambda a, b=2, *, d=3, c=1: 0)))


def test_functions_classes_and_their_arguments(surface, record):
    today = record.signatures()
    assert surface["signatures"].keys() - today.keys() == set()
    assert [f for name, old in surface["signatures"].items() for f in faults(name, old, today[name])] == []


def test_commands_and_flags(surface, record):
    today = record.flags()
    for command, flags in surface["flags"].items():
        for flag, released in flags.items():
            now = today[command][flag]
            is_still_bare = released["values"] != 0 or now["values"] == 0 or flag in BEFORE_A_FILE
            assert is_still_bare, f"{command} {flag} would swallow the file that follows it"
            assert now["values"] == released["values"] or now["values"] in ("?", "*", "+"), (command, flag)
            assert not now["choices"] or set(now["choices"]) >= set(released["choices"]), (command, flag)
        required = {flag for flag, now in today[command].items() if now["required"]}
        assert required <= {flag for flag, released in flags.items() if released["required"]}


def test_attributes_columns_and_json_keys(surface, record, release):
    today = record.names(release)
    lost = {kind: set(names) - set(today[kind]) for kind, names in surface["names"].items()}
    assert {kind: names for kind, names in lost.items() if names} == {}


def test_public_names_are_still_found_where_they_were_defined(surface, record):
    today = {pkgutil.resolve_name(home) for home in record.homes()}
    assert [home for home in surface.get("homes", ()) if pkgutil.resolve_name(home) not in today] == []
