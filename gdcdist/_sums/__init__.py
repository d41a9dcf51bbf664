"""From a chunk of genotypes to sums over samples. Arrays in, arrays out."""
