"""Mappings from pixels to the sky, behind one interface. Only the WCS of a header needs astropy."""
