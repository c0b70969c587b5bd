"""The command lines of commissioning. Each module's `add_parser` adds one command.

These modules are imported by every call of `manifold-mpc`, so they import the library only once
their command runs.
"""
