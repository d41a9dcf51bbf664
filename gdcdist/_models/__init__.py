"""Models of a trait: a null fit, and from sums to scores and tests. Arrays in, arrays out."""
