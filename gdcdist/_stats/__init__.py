"""From sums to tests. Arrays in, arrays out."""
