"""The draft that is being filled, the one in flight, and the epochs that write them."""
