"""What released versions computed, offered and stored, which every later one must keep."""
