"""Writes docs/api.md from the docstrings of the public names."""

import inspect
import re
from functools import cached_property
from pathlib import Path

import fem_inverse

PAGE = Path(__file__).resolve().parent.parent / "docs/api.md"
HEAD = """# API reference

`make docs` builds this page from the docstrings. [Python](python.md) says how the parts fit together.
Import each name from `fem_inverse`. Every rank must make a call that is marked "collective".
"""
SECTIONS = {
    "Reading files": ("io.mesh", "io.sensors", "io.site", "io.logs", "io.nuclear", "fem.domain", "records.scan"),
    "Checks and errors": ("models.checks", "core.errors"),
    "Models": ("models", "fem.measures", "fem.wells", "pipelines"),
    "Fits and results": ("fitting", "solvers", "io.checkpoint"),
    "Priors": ("priors", "core.sparse"),
    "Uncertainty": ("uncertainty",),
    "Operators and spaces": ("core", "fem.lagrange"),
}


def signature(thing):
    """Without the annotations."""
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return ""
    words = []
    for parameter in inspect.signature(thing).parameters.values():
        if parameter.kind == parameter.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        stars = {parameter.VAR_KEYWORD: "**", parameter.VAR_POSITIONAL: "*"}.get(parameter.kind, "")
        words += [stars + parameter.name + re.sub(r"<mpi4py.*>", "MPI.COMM_WORLD", default)] * (
            parameter.name != "self"
        )
    return f"({', '.join(words).replace('<factory>', '…')})"


def markdown(thing):
    """Lists such as "Args:" become Markdown's."""
    text = re.sub(r"(?<!`)\*", r"\\*", inspect.getdoc(thing))
    text = re.sub(r"\n {8}", "\n  ", re.sub(r"(?m)^(Args|Attributes|Raises|Returns):$", r"**\1**\n", text))
    return re.sub(r"(?m)^ {4}([\w, ]+):", lambda match: "- `" + match[1].replace(", ", "`, `") + "`:", text)


def entry(name, thing):
    yield f"### {name}\n\n`{name}{signature(thing)}`\n\n{markdown(thing)}\n"
    # A base that is not public shows through the class.
    owners = [each for each in getattr(thing, "__mro__", ()) if each is thing or each.__name__ == "FitRecord"]
    for member, value in (item for owner in owners for item in vars(owner).items()):
        called = not isinstance(value, property | cached_property)
        if not member.startswith("_") and (callable(value) or not called) and value.__doc__:
            arguments = signature(getattr(thing, member)) if called else ""
            yield f"`{name}.{member}{arguments}`: {markdown(getattr(thing, member))}\n"


def reference():
    things = {name: getattr(fem_inverse, name) for name in fem_inverse.__all__ if name != "__version__"}
    parts = [HEAD]
    for title, homes in SECTIONS.items():
        parts.append(f"## {title}\n")
        for name in [name for name, thing in things.items() if thing.__module__.partition(".")[2].startswith(homes)]:
            parts += entry(name, things.pop(name))
    assert not things, f"no section for {list(things)}"
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
