"""An extension for the API reference, whose reader does not know that a Record is a dataclass."""

import inspect

import griffe

from jaxcon.core.record import Record


class Constructors(griffe.Extension):
    def on_class(self, *, cls, **_):
        """Give a Record its constructor, in the place of its fields."""
        record = griffe.dynamic_import(cls.path)
        if Record not in record.__mro__[1:]:
            return
        for name in record.__dataclass_fields__.keys() & cls.members.keys():
            cls.del_member(name)
        if "__init__" not in cls.members:
            parameters = map(_parameter, inspect.signature(record.__init__).parameters.values())
            init = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
            cls.set_member("__init__", init)


def _parameter(parameter):
    kind = griffe.ParameterKind[parameter.kind.name.lower()]
    default = None if parameter.default is parameter.empty else repr(parameter.default)
    annotation = inspect.formatannotation(parameter.annotation).replace("collections.abc.", "")
    return griffe.Parameter(parameter.name, annotation=annotation, kind=kind, default=default)
