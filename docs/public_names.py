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
            definition = _definition(pkg, value)
            pkg.set_member(name, griffe.Alias(name, definition))
            _complete(definition, value)
        for name in mvarray.plot.__all__:
            _complete(pkg["plot"][name], getattr(mvarray.plot, name))


def _definition(package, value):
    member = package.modules_collection[f"{value.__module__}.{value.__name__}"]
    return member.final_target if member.is_alias else member


def _complete(definition, value):
    if definition.is_function:
        _show_defaults_by_value(definition, value)
        return
    if "__init__" in definition.members and not definition["__init__"].lineno:
        definition.del_member("__init__")  # a result's, which users do not call
    for name, member in definition.all_members.items():
        if not member.is_function or (name.startswith("_") and name != "__init__"):
            continue
        _show_defaults_by_value(member, getattr(value, name))
        overridden = (base[name] for base in definition.mro() if name in base.members)
        if not member.docstring and name != "__init__":
            member.docstring = next((m.docstring for m in overridden if m.docstring), None)


def _show_defaults_by_value(function, value):
    """The source may give a default as the name of a private constant."""
    for name, parameter in inspect.signature(value).parameters.items():
        if parameter.default is not parameter.empty:
            function.parameters[name].default = repr(parameter.default)
