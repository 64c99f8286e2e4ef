"""Released names that `fit` no longer uses."""

from ._legacy import with_flank as with_flank
