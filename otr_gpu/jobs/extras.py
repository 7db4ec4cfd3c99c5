"""Optional dependencies."""

from importlib.util import find_spec


def require_extra(module: str, extra: str, purpose: str) -> None:
    """Name the extra that installs `module`, if that is missing. Nothing is imported."""
    if find_spec(module) is None:
        raise ValueError(
            f"{purpose} needs the package {module}; in a checkout, run `pip install '.[{extra}]'`"
        )
