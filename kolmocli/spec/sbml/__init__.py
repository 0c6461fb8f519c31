"""SBML levels 2 and 3 to a model file. `convert.convert` is the way in."""
