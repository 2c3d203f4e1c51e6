"""Measuring a projection on the user's points."""

from jlrp.measure._certify import CertificationError, certify
from jlrp.measure._distortion import Distortion, distortion

__all__ = ["CertificationError", "Distortion", "certify", "distortion"]
