"""Tests at one locus, for which its genotypes are in memory: conditioning, and the checks of a hit.

Features are on (variants, 2, samples), with NaN for a missing call. They are those of the null
model's samples. A variant that is conditioned on for its additive effect alone has h = 0.

Manual: docs/loci.md, "Signals".
"""
