"""The mixed model: additive and dominance relationships, without the contig that is tested."""
