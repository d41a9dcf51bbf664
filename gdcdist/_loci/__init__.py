"""From a scan's hits to loci, their independent signals, and a verdict on each."""
