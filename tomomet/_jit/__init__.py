"""All that touches JAX's internals: batching, compiling, the cache of compiled code, and the devices."""
