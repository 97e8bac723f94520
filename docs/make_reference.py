"""Write the API reference from the signatures and docstrings: ``python -m docs.make_reference``."""

import dataclasses
import importlib
import inspect
from pathlib import Path

import mvarray

PAGE = Path(__file__).with_name("api.md")
INTRODUCTION = """# API reference

These are all the public names. Each is reachable as `mvarray.NAME` and from its subpackage, except
that the plots are in `mvarray.plot` alone. `help(mvarray.NAME)` gives every parameter and shape.

<!-- Written by `python -m docs.make_reference`. Edit the docstrings, not this page. -->
"""
TOPICS = ("stats", "linalg", "decomposition", "distance", "cluster", "mixture", "metrics", "data")


def describe(name, value):
    summary = " ".join(inspect.getdoc(value).split("\n\n")[0].split()).replace("``", "`")
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        fields = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        listed = ", ".join(f"`{field}`" for field in fields if not field.startswith("_"))
        if listed:
            return f"- **`{name}`** has {listed}."
    signature = inspect.signature(value)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    arguments = signature.replace(parameters=bare, return_annotation=signature.empty)
    return f"- **`{name}`**`{arguments}`\n\n  {summary}"


def reference():
    sections = [INTRODUCTION, "## mvarray\n", describe("config", mvarray.config) + "\n"]
    for topic in (*TOPICS, "plot"):
        package = importlib.import_module(f"mvarray.{topic}")
        calls_first = sorted(package.__all__, key=lambda name: (name[0].isupper(), name))
        sections.append(f"## mvarray.{topic}\n")
        sections += [describe(name, getattr(package, name)) + "\n" for name in calls_first]
    return "\n".join(sections)


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
