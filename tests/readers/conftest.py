from tests.cli.conftest import command, folder, installed, scf

__all__ = ["command", "folder", "installed", "scf"]
