"""Opening what earlier releases pickled. Format 1 is release 0.1.0, and format 2 is 0.2.0.

Those formats name each class by the file that held it. None of those files is left, so each is
imitated here by a module whose classes turn the old fields into today's. Format 3, of 0.3.0, names
kinds, and a kind that is gone has such a class too.
"""

import sys
from types import ModuleType

from .former_names import FORMER_NAMES

for _path, _names in FORMER_NAMES.items():
    _module = ModuleType(f"pyomo_chance.{_path}", "Only for opening old pickles.")
    vars(_module).update(_names)
    sys.modules[_module.__name__] = _module
