"""One message for every package of the `experiments` extra that is not installed."""

from importlib.util import find_spec


def require_extra(module: str, purpose: str) -> None:
    """Raise, with the install command, unless `module` can be imported."""
    if find_spec(module) is None:
        package = "scikit-learn" if module == "sklearn" else module
        raise ModuleNotFoundError(
            f'{purpose} needs {package}; in a clone of setvalued_torch, run: pip install ".[experiments]"',
            name=module,
        )
