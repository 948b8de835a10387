"""Peers are optional. One that is missing is reported and skipped."""

from importlib import import_module


class NotInstalled(Exception):
    pass


def import_peer(name):
    try:
        return import_module(name)
    except ImportError:
        raise NotInstalled(f"the Python package {name.partition('.')[0]} is not installed") from None
