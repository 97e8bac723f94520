"""Every public name has a full docstring, examples that run, and real types.

Select one with ``-k``, as in ``-k "KMeans or plot.scree"``.
"""

import dataclasses
import doctest
import inspect
import re
import types
import typing

import griffe
import matplotlib.pyplot as plt
import pytest

import mvarray

PUBLIC = {name: getattr(mvarray, name) for name in mvarray.__all__} | {
    f"plot.{name}": getattr(mvarray.plot, name) for name in mvarray.plot.__all__
}


def is_ours(value):
    return getattr(value, "__module__", "").partition(".")[0] == "mvarray"


def public_members(cls):
    """Each public attribute's definitions in mvarray's own classes, nearest first."""
    found = {}
    for base in filter(is_ours, cls.__mro__):
        for name, member in vars(base).items():
            if not name.startswith("_"):
                found.setdefault(name, []).append(getattr(member, "__func__", member))
    return found


CLASSES = {name: value for name, value in PUBLIC.items() if inspect.isclass(value)}
METHODS = {
    f"{owner}.{name}": definitions
    for owner, cls in CLASSES.items()
    for name, definitions in public_members(cls).items()
    if inspect.isfunction(definitions[0]) and is_ours(definitions[0])
}
EVERYTHING = PUBLIC | {name: definitions[0] for name, definitions in METHODS.items()}


def docstring_of(name):
    """A method that has none takes that of the method it overrides, as on the site."""
    texts = [value.__doc__ for value in METHODS.get(name, [EVERYTHING[name]])]
    return inspect.cleandoc(next(filter(None, texts), ""))


def sections_of(name):
    """The sections by their headings, as the site's parser reads them."""
    parsed = griffe.Docstring(docstring_of(name)).parse("numpy", warnings=False)
    return {section.kind.value.capitalize(): section.value for section in parsed}


def fields_of(value):
    """The public fields of a result class, which mvarray constructs and users only read."""
    if dataclasses.is_dataclass(value):
        return [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
    return list(getattr(value, "_fields", []))


def parameters_of(name):
    value = EVERYTHING[name]
    if fields_of(value):
        return []
    parameters = inspect.signature(value).parameters.values()
    return [parameter for parameter in parameters if parameter.name not in ("self", "cls")]


def admits_anything(annotation, names):
    if isinstance(annotation, typing.ForwardRef):
        annotation = annotation.__forward_arg__
    if isinstance(annotation, str):
        try:
            annotation = eval(annotation, names)
        except NameError:  # part of it is imported for type checkers alone
            return bool({"Any", "Array"} & set(annotation.split(" | ")))
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        return any(admits_anything(member, names) for member in typing.get_args(annotation))
    return annotation is typing.Any or annotation is inspect.Parameter.empty


@pytest.mark.parametrize("name", EVERYTHING)
def test_the_docstring_has_its_sections(name):
    value, sections = EVERYTHING[name], sections_of(name)
    needed = {"Text", "Examples"} if name in PUBLIC else {"Text"}
    if name not in CLASSES:
        if inspect.signature(value).return_annotation not in (None, "None"):
            needed.add("Yields" if "Yields" in sections else "Returns")
    elif fields_of(value) or hasattr(value, "fit"):
        needed.add("Attributes")
    assert needed - set(sections) == set()
    assert not re.search(r":\w+:`|^\s*\.\. ", docstring_of(name), re.M), "Sphinx markup"


@pytest.mark.parametrize("name", EVERYTHING)
def test_every_parameter_is_documented(name):
    entries = sections_of(name).get("Parameters", [])
    documented = [entry.name.lstrip("*") for entry in entries]
    assert sorted(documented) == sorted(parameter.name for parameter in parameters_of(name))
    assert [entry.name for entry in entries if not (entry.annotation and entry.description)] == []


@pytest.mark.parametrize("name", [name for name in CLASSES if fields_of(CLASSES[name])])
def test_every_field_of_a_result_is_documented(name):
    entries = sections_of(name).get("Attributes", [])
    documented = {field for entry in entries for field in entry.name.split(", ")}
    assert set(fields_of(CLASSES[name])) - documented == set()


@pytest.mark.parametrize("name", [name for name in EVERYTHING if parameters_of(name)])
def test_every_parameter_has_a_real_type(name):
    value = EVERYTHING[name]
    names = inspect.unwrap(value.__init__ if name in CLASSES else value).__globals__
    assert [p.name for p in parameters_of(name) if admits_anything(p.annotation, names)] == []


@pytest.mark.parametrize(
    "name", [name for name in EVERYTHING if name in PUBLIC or ">>>" in docstring_of(name)]
)
def test_the_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    plt.switch_backend("agg")
    names = {"__name__": "example"}
    examples = doctest.DocTestParser().get_doctest(docstring_of(name), names, name, None, 0)
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    report = []
    try:
        outcome = runner.run(examples, out=report.append)
    finally:
        plt.close("all")
    assert outcome.attempted, "no example"
    assert not outcome.failed, "".join(report)
