"""Griffe extensions for the reference, which is built without importing the package."""

import griffe


class BorrowedDocstrings(griffe.Extension):
    """Give a class that says `__doc__ = Base.__doc__` the docstring of its first base, as Python does."""

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        if "__doc__" in cls.members and cls.resolved_bases:
            cls.docstring = cls.resolved_bases[0].docstring


class HiddenClassVariables(griffe.Extension):
    """Drop attributes that are a bare `ClassVar`, which Griffe would list as arguments of a dataclass."""

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        for name, member in list(cls.members.items()):
            if isinstance(member, griffe.Attribute) and str(member.annotation) == "ClassVar":
                cls.del_member(name)
