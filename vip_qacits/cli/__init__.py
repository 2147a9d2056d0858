"""The ``vip-qacits`` command: files in, files and a page out."""

from vip_qacits.cli._main import main

__all__ = ["main"]
