"""Measuring a projection on the user's points."""

from jlrp.measure._certify import CertificationError, certify
from jlrp.measure._dense import DensePairs
from jlrp.measure._distortion import Distortion, distortion
from jlrp.measure._nested import worst_distortions
from jlrp.measure._pairs import squared_distances
from jlrp.measure._points import centred, distinct_rows
from jlrp.measure._prepare import prepare
from jlrp.measure._sample import pair_failure_rate

__all__ = ["CertificationError", "Distortion", "certify", "distortion", "pair_failure_rate"]
