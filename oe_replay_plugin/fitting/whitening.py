"""Released names that `fit` no longer uses."""

from ._legacy import ADAPTATION_S as ADAPTATION_S
from ._legacy import ENVELOPE_LAG_S as ENVELOPE_LAG_S
from ._legacy import ENVELOPE_S as ENVELOPE_S
from ._legacy import FLOOR as FLOOR
from ._legacy import HIGH_FLANK as HIGH_FLANK
from ._legacy import LENGTH_S as LENGTH_S
from ._legacy import LOW_FLANK as LOW_FLANK
from ._legacy import fit_conditioning as fit_conditioning
from ._legacy import smoothed as smoothed
