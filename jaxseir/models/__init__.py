"""The built-in models. To make a model of your own, use `jaxseir.Model`."""

from jaxseir.models.builtin import age_seir, delay_seir, programme, seir, seivs, sir

__all__ = ["age_seir", "delay_seir", "programme", "seir", "seivs", "sir"]
