"""Random small problems with independent answers. The package never judges itself here."""
