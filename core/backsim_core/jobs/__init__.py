"""Job and result schemas, the method registry, and the protocol that drivers follow."""
