"""The pitch and the direction of harmonic sources, found together (Pessentheiner et al., 2016)."""

from tdenet.harmonics.baselines import Nls, Popi
from tdenet.harmonics.vss import Vss

__all__ = ["Nls", "Popi", "Vss"]
