"""Adolescents in a changing network of partnerships: Ryser and others (2015)."""

from hpvjax.models.network.model import Network

__all__ = ["Network"]
