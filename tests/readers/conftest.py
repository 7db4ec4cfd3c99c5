from tests.cli.conftest import command, folder, scf

__all__ = ["command", "folder", "scf"]
