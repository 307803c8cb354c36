"""The part of the sky that a recipe or a command names: a cone, a box or a MOC."""
