"""Which partitions this worker owns, their restore, and what all workers share."""
