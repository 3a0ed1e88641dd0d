"""A Griffe extension for the reference, which is built without importing the package."""

import griffe


class BorrowedDocstrings(griffe.Extension):
    """Give a class that says `__doc__ = Base.__doc__` the docstring of its first base, as Python does."""

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        if "__doc__" in cls.members and cls.resolved_bases:
            cls.docstring = cls.resolved_bases[0].docstring
