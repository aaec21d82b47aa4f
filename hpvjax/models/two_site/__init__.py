"""Penile and anal HPV16 by age in men who have sex with men: Bogaards and others (2019)."""

from hpvjax.models.two_site.histories import HISTORIES
from hpvjax.models.two_site.history import NaturalHistory, Transition
from hpvjax.models.two_site.model import TwoSite

__all__ = ["HISTORIES", "NaturalHistory", "Transition", "TwoSite"]
