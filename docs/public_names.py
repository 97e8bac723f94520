"""Show mkdocstrings, which only reads the source, the public names as users meet them."""

import inspect

import griffe

import mvarray


class PublicNames(griffe.Extension):
    def on_package(self, *, pkg, **_):
        if pkg.name != "mvarray":
            return
        for name in mvarray.__all__:  # these load lazily, so no import in the source shows them
            value = getattr(mvarray, name)
            definition = pkg.modules_collection[f"{value.__module__}.{name}"]
            definition = definition.final_target if definition.is_alias else definition
            pkg.set_member(name, griffe.Alias(name, definition))
            _complete(definition, value)
        for name in mvarray.plot.__all__:
            _complete(pkg["plot"][name], getattr(mvarray.plot, name))


def _complete(definition, value):
    # The source may give a default as the name of a private constant.
    parameters = inspect.signature(value).parameters.values()
    defaults = {p.name: repr(p.default) for p in parameters if p.default is not p.empty}
    for parameter in definition.parameters:
        parameter.default = defaults.get(parameter.name, parameter.default)
    if definition.docstring:
        definition.docstring.parsed = _sections(definition, defaults)
    if definition.is_class:
        _complete_methods(definition, value)


def _complete_methods(definition, cls):
    for base in [definition, *definition.mro()]:
        if "dataclass" in base.labels and "__init__" in base.members:
            base.del_member("__init__")  # users do not construct results
    for name, member in definition.all_members.items():
        if member.is_function and not name.startswith("_"):
            overridden = [base[name] for base in definition.mro() if name in base.members]
            texts = (method.docstring.value for method in [member, *overridden] if method.docstring)
            member.docstring = griffe.Docstring(next(texts, ""), parent=member)
            _complete(member, getattr(cls, name))


def _sections(definition, defaults):
    """Parsed apart from the code, or a type such as ``"two-level"`` would be read as Python."""
    sections = griffe.Docstring(definition.docstring.value).parse("numpy", warnings=False)
    for section in sections:
        for entry in section.value if isinstance(section.value, list) else []:
            if isinstance(entry, griffe.DocstringParameter):
                entry.value = defaults.get(entry.name)
            if getattr(entry, "annotation", None) in mvarray.__all__:  # this makes it a link
                entry.annotation = griffe.ExprName(entry.annotation, definition.package)
    return sections
