"""What happens to a scan's results: stores, tables, exports and summaries."""
