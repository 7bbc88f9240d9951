"""Records in; rankings, replies and dead letters out."""
