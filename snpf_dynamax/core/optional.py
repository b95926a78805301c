"""Import of the heavy libraries that are extras."""

from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

_EXTRA_OF = {
    "arviz": "bayes",
    "numpyro": "bayes",
    "distributed": "cluster",
    "h5py": "io",
    "pandas": "io",
    "pymatreader": "io",
    "pynapple": "io",
    "xarray": "io",
    "zarr": "io",
    "zmq": "live",
    "sleap_io": "sleap",
    "plotly": "report",
    "shapely": "mazes",
    "cuthbert": "peers",
    "cuthbertlib": "peers",
}
_NAME_ON_PYPI = {"zmq": "pyzmq"}


def require(module: str) -> ModuleType:
    """Import ``module``, or say how to install it."""
    package = module.partition(".")[0]
    try:
        return _import(module)
    except (ImportError, AttributeError) as error:
        is_installed, package = find_spec(package) is not None, _NAME_ON_PYPI.get(package, package)
        if is_installed:
            raise ImportError(
                f"{package} is installed, but fails to import ({error}). It may not suit the other "
                f"packages here. Run: pip install --upgrade {package}"
            ) from error
        extra = _EXTRA_OF[module.partition(".")[0]]
        raise ImportError(
            f"This needs {package}. Run: pip install {package} "
            f'(or, in a clone of snpf-dynamax, pip install ".[{extra}]")'
        ) from error


def _import(module: str) -> ModuleType:
    # arviz 0.23 renames a file in its cache on the day's first import. Of processes that do so at
    # once, all but one find it gone. The winner's file then spares them the step.
    with suppress(FileNotFoundError):
        return import_module(module)
    return import_module(module)
