"""Genes as genotypes: how many of a gene's two copies carry a qualifying allele."""
