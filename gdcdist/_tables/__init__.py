"""Tables and lists that users bring, and the rules for sample IDs and contig names."""
