"""Every public name explains itself."""

import inspect

import pytest

import probetrace
from probetrace import lattice, training

NAMES = [getattr(room, name) for room in (probetrace, lattice, training) for name in room.__all__]
CLASSES = [each for each in NAMES if isinstance(each, type) and not issubclass(each, Exception)]
# Hooks are documented where torch and Lightning define them.
METHODS = [
    getattr(kind, name)
    for kind in CLASSES
    for name in vars(kind)
    if not name.startswith("_") and inspect.isroutine(getattr(kind, name)) and not hasattr(kind.__mro__[1], name)
]


@pytest.mark.parametrize("public", NAMES + METHODS, ids=lambda each: each.__qualname__)
def test_the_docstring_describes_each_argument_and_the_result(public):
    text = inspect.getdoc(public)
    assert text
    if isinstance(public, type) and public not in CLASSES:
        return
    signature = inspect.signature(public.__init__ if public in CLASSES else public)
    assert [name for name in signature.parameters if name != "self" and f"\n    {name}: " not in text] == []
    assert signature.return_annotation in (None, "None") or "Returns:" in text
