"""Genotypes: where they are read from, what kind they are, selecting and converting them."""
