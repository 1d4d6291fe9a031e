"""Monte Carlo by attempts at fixed rates (uniformization), in 64 lanes at once or in one."""
