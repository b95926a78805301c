"""Decode a hidden state from spike trains, as a dynamax model.

The public names are listed in ``__init__.pyi`` and load on first use. Importing this package
therefore neither starts JAX nor triggers the global settings that importing dynamax makes.
"""

from importlib import import_module as _import_module
from importlib import metadata as _metadata

import lazy_loader as _lazy

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)

if any(_metadata.distributions(name="tensorflow-probability")):
    _import_module(".core.tfp", __name__)  # fails at once, with the remedy, if it broke tfp-nightly
