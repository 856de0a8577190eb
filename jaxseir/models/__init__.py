"""The built-in models. `jaxseir.Model` makes your own."""

from jaxseir.models.builtin import age_seir, delay_seir, programme, seir, seivs, sir

__all__ = ["age_seir", "delay_seir", "programme", "seir", "seivs", "sir"]
