"""The base class of the package's Equinox modules."""

import equinox as eqx


class Module(eqx.Module):
    """An Equinox module whose attributes are read at Python's own speed.

    Equinox looks at each attribute that is read, so as to make a bound method a module too. Nothing here
    needs that, and it would take a third of the time of a fit on the host.
    """

    __getattribute__ = object.__getattribute__
