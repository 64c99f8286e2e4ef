"""Released names that `fit` no longer uses."""

from ._legacy import BACKGROUND as BACKGROUND
from ._legacy import COMMON as COMMON
from ._legacy import ITERATIONS as ITERATIONS
from ._legacy import LARGE as LARGE
from ._legacy import LOUD as LOUD
from ._legacy import NO_RIPPLE as NO_RIPPLE
from ._legacy import NOISE as NOISE
from ._legacy import ONSET_PROBABILITY as ONSET_PROBABILITY
from ._legacy import REGIMES as REGIMES
from ._legacy import RIPPLE as RIPPLE
from ._legacy import fit_robust_lfp as fit_robust_lfp
from ._legacy import for_coherent_ripples as for_coherent_ripples
from ._legacy import reweighed as reweighed
from ._legacy import robust_switching as robust_switching
from ._legacy import with_common_below_band as with_common_below_band
