"""All that leans on the internals of JAX, XLA or Equinox. A new version can break only this."""
