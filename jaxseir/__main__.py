from jaxseir.cli import script

script()
