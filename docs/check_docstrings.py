"""Check that every public call has a numpydoc docstring with each parameter, the result and an example."""

import inspect
import sys

from numpydoc.validate import validate

import geosph
from geosph.reconstruction.exceedance import Exceedance
from geosph.reconstruction.series import Resample

# See https://numpydoc.readthedocs.io/en/latest/validation.html for the codes.
OF_ALL = {"GL03", "GL05", "GL06", "GL07", "GL08", "SS01", "SS03"}
OF_RESULT = {"RT01", "RT03", "RT05"}
OF_PARAMETERS = {"PR01", "PR02", "PR03", "PR04", "PR07", "PR09", "PR10"}
# Users get these from other calls, and do not construct them.
MADE = (geosph.Reconstruction, geosph.Reconstructions, geosph.Wind, Exceedance, Resample)


def public_names():
    """Each with the checks that it must pass."""
    things = [getattr(module, name) for module in (geosph, geosph.core) for name in module.__all__]
    for thing in dict.fromkeys([*filter(callable, things), *MADE]):
        name = f"{thing.__module__}.{thing.__qualname__}"
        if inspect.isclass(thing) and issubclass(thing, Exception):
            yield name, OF_ALL
            continue
        yield name, OF_ALL | OF_RESULT | {"EX01"} | (set() if thing in MADE else OF_PARAMETERS)
        for member, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
            if member.startswith("_") and member != "__call__":
                continue
            if isinstance(value, property):
                yield f"{name}.{member}", OF_ALL
            elif inspect.isfunction(value) or inspect.ismethod(value):
                yield f"{name}.{member}", OF_ALL | OF_RESULT | OF_PARAMETERS | {"EX01"}


def faults():
    for name, checks in public_names():
        for code, message in validate(name)["errors"]:
            if code in checks and 'Parameter "**' not in message:
                yield f"{name}: {code} {message}"


if __name__ == "__main__":
    sys.exit("\n".join(faults()) or 0)
